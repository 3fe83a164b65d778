# Writes rows.csv and answers.csv, for test_effects.py, test_predictions.py and test_absorb.py. Run it in this folder.
# Made with R 4.5.3 and fixest 0.14.2.
library(fixest)

set.seed(25)
n <- 240
firm <- rep(1:60, each = 4)
d <- data.frame(
  firm = firm, state = (firm - 1) %/% 4, year = rep(2001:2004, 60), x = round(rnorm(n), 2), age = sample(20:80, n, TRUE),
  flag = rbinom(n, 1, 0.4), dose = sample(c(0, 0.1, 1, 2), n, TRUE), group = sample(c("a", "b", "c"), n, TRUE)
)
eta <- with(d, 0.6 * x - 1.5 * flag + 0.5 * dose + 0.4 * (group == "b") + 0.001 * (age - 50)^2 - 0.3)
d$y <- round(eta + rnorm(60)[firm] + 0.2 * (d$year - 2001) + rnorm(n), 2)
d$event <- rbinom(n, 1, plogis(eta))
d$count <- rpois(n, exp(eta)) * (d$state >= 4)
d$grade <- findInterval(eta + rlogis(n), c(-1, 1))
d$amount <- round(rgamma(n, 2, 2 * (1 - 0.2 * pmin(d$x, 2))), 3)
# One level has no events, and another nothing else.
d$ward <- ifelse(d$event == 0 & firm <= 5, "none", ifelse(d$event == 1 & firm > 55, "only", d$group))
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE)

answers <- NULL
keep <- function(case, term, estimate, std_error) {
  answers <<- rbind(answers, data.frame(case, term, estimate, std_error))
}
exactly <- glm.control(epsilon = 1e-13, maxit = 100)

# The mean difference of two predictions, and its error by the delta method.
contrast <- function(case, term, fit, after, before, over = 1) {
  sums <- function(rows) {
    x <- model.matrix(delete.response(terms(fit)), rows, xlev = fit$xlevels)
    eta <- drop(x %*% coef(fit))
    c(mean(family(fit)$linkinv(eta)), colMeans(x * family(fit)$mu.eta(eta)))
  }
  found <- (sums(after) - sums(before)) / over
  keep(case, term, found[1], sqrt(drop(found[-1] %*% vcov(fit) %*% found[-1])))
}
set <- function(column, value) replace(d, column, list(value))
change <- function(case, fit, column, to = 1, from = 0, term = column) {
  contrast(case, term, fit, set(column, to), set(column, from))
}
slope <- function(case, fit, column, h = 1e-4) {
  contrast(case, column, fit, set(column, d[[column]] + h), set(column, d[[column]] - h), 2 * h)
}
logistic <- function(formula) glm(formula, binomial, d, control = exactly)

fit <- logistic(event ~ flag * x + dose)
change("flag", fit, "flag")
slope("flag", fit, "dose")
change("flag in a formula", logistic(event ~ I(flag == 1) + x + I(x * exp(flag))), "flag")

slope("chain", lm(y ~ age + I(age^2) + log(age^2 + 1), d), "age")
slope("only derived", logistic(event ~ log(age) + x), "age")
d$senior <- d$age >= 65
slope("kink and step", logistic(event ~ age + pmax(age - 50, 0) + senior), "age")
fit <- logistic(event ~ flag + group + x + I(flag * x) + I(x * (group == "b")))
change("derived products", fit, "flag")
change("derived products", fit, "group", "b", "a", "group[b]")
change("derived products", fit, "group", "c", "a", "group[c]")
slope("derived products", fit, "x")
change("derived category", logistic(event ~ x + ifelse(flag == 1, group, "control")), "flag")
slope("collinear by derive", lm(y ~ x, d), "x")

fit <- lm(y ~ x + x:factor(year) + factor(year) + factor(firm), d)
for (year in 2002:2004) change("absorbed", fit, "year", year, 2001, sprintf("year[%d]", year))
slope("beside collinear", lm(y ~ x + x:state + factor(firm), d), "x")

fit <- suppressWarnings(logistic(event ~ x + ward))
slope("separated", fit, "x")
for (ward in c("b", "c")) change("separated", fit, "ward", ward, "a", sprintf("ward[%s]", ward))
wards <- c("a", "b", "c")
link <- predict(fit, data.frame(x = 0.5, ward = wards), se.fit = TRUE)
keep("link beside separated", wards, link$fit, link$se.fit)

link <- predict(glm(amount ~ x, Gamma, d, control = exactly), data.frame(x = c(0, 4)), se.fit = TRUE)
keep("gamma link", c("0", "4"), link$fit, link$se.fit)

term <- function(case, fit) keep(case, "x", coef(fit)[["x"]], se(fit)[["x"]])
term("firm within state", feols(y ~ x | firm, d, cluster = ~state))
term("firm within state, and year", feols(y ~ x | firm + year, d, cluster = ~state))
term("firm as cluster", feols(y ~ x | firm + year, d, cluster = ~firm))
term("year across states", feols(y ~ x | year, d, cluster = ~state))
# As in vcovCL, a Poisson fit has only the factor G/(G - 1).
term("states drop out", fepois(count ~ x | firm, d, cluster = ~state, ssc = ssc(adj = FALSE), fixef.rm = "perfect", glm.tol = 1e-12))

write.csv(format(answers, digits = 10, trim = TRUE), "answers.csv", row.names = FALSE)
