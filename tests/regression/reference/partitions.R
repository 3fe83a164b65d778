# Writes partitions.csv from rows.csv, for test_specific.py and test_spanning_clusters.py. Run it in this folder.
# Made with R 4.2.2, survival 3.5.3, sandwich 3.0.2 and MASS.
library(sandwich)
library(survival)

d <- read.csv("rows.csv")
d$p <- factor(d$state)
d$yr <- factor(d$year)
exactly <- glm.control(epsilon = 1e-13, maxit = 200)

answers <- NULL
# R's p3:x is metafw's "x | 3". An estimate that heads for infinity is left out.
keep <- function(case, fit, covariance = vcov(fit)) {
  estimate <- na.omit(coef(fit))
  std_error <- sqrt(diag(covariance))[names(estimate)]
  term <- sub("^(p|yr)([0-9]+)$", "(Intercept) | \\2", names(estimate))
  term <- sub("^(p|yr)([0-9]+):(.*)$", "\\3 | \\2", sub("^(.*):(p|yr)([0-9]+)$", "\\1 | \\3", term))
  rows <- data.frame(case, term, estimate = c(estimate), std_error)[abs(estimate) < 15, ]
  answers <<- rbind(answers, rows, data.frame(case, term = "aic", estimate = AIC(fit), std_error = 0))
}
by <- function(fit, cluster, ...) vcovCL(fit, cluster, type = "HC0", cadjust = FALSE, ...)

# The first four states have no counts.
fit <- glm(count ~ 0 + p + x + flag, poisson, d, control = exactly)
keep("no events", fit)
keep("no events, by firm", fit, vcovCL(fit, ~firm, type = "HC0"))
keep("common intercept", glm(event ~ flag + yr:x, binomial, d, control = exactly))
keep("probit", glm(event ~ 0 + yr + flag + yr:x, binomial("probit"), d, control = exactly))
keep("negative binomial", MASS::glm.nb(count ~ 0 + yr + x + flag, d, control = exactly))
keep("cox", coxph(Surv(amount, event) ~ flag + yr:x + strata(yr), d))

fit <- lm(y ~ 0 + yr + flag + yr:x, d)
keep("linear", fit)
keep("linear, HC1", fit, vcovHC(fit, "HC1"))
keep("linear, by firm", fit, by(fit, ~firm))
keep("linear, two-way", fit, by(fit, ~ firm + age))

# 2002 lacks x, and the other years lack it where age is under 25.
lacking <- transform(d, x = ifelse(year == 2002, 0, ifelse(age < 25, NA, x)))
keep("lacking", lm(y ~ 0 + yr + flag + yr:x, lacking))

fit <- glm(event ~ x + flag, binomial, d, control = exactly)
keep("spanning", fit, by(fit, ~firm))
keep("two-way", fit, by(fit, ~ firm + age))
fit <- lm(y ~ x + flag + dose + age, d)
keep("two-way, fixed", fit, by(fit, ~ group + year, fix = TRUE))
keep("spanning cox", coxph(Surv(amount, event) ~ x + flag, d, cluster = firm))
fit <- glm(count ~ x + flag + factor(state) + factor(dose), poisson, d, subset = state >= 4, control = exactly)
keep("two-way, absorbed", fit, by(fit, ~ firm + age))

write.csv(answers, "partitions.csv", row.names = FALSE, quote = c(1, 2))
