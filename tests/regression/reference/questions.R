# Writes questions.csv from rows.csv, for the tests of moderators, contrasts, subgroups and event studies.
# Run it in this folder. Made with R 4.2.2, metafor 3.8.1, car 3.1.1 and sandwich 3.0.2.
library(metafor)
library(sandwich)

d <- read.csv("rows.csv")
answers <- NULL
keep <- function(case, term, ...) {
  fields <- list(...)
  for (field in names(fields)) answers <<- rbind(answers, data.frame(case, term, field, value = c(fields[[field]])))
}

# The slope of x in each state, on the state's means. Two states have no value of gappy, and the others lack some.
d$gappy <- ifelse(d$state < 2 | d$year == 2002, NA, d$age)
d$spread <- d$y + d$x * (d$state %% 4 + d$state / 3)
states <- as.data.frame(t(sapply(split(d, d$state), function(s) {
  fit <- lm(spread ~ x, s)
  shares <- c(b = mean(s$group == "b"), c = mean(s$group == "c"))
  c(yi = coef(fit)[[2]], vi = vcov(fit)[2, 2], colMeans(s[c("age", "firm", "gappy")], na.rm = TRUE), shares)
})))
moderated <- function(case, mods, names, method, test) {
  fit <- rma(yi, vi, mods = mods, data = states, method = method, test = test, control = list(threshold = 1e-12, tol = 1e-12))
  keep(case, paste("x ~", c("(Intercept)", names)), estimate = fit$beta, std_error = fit$se, p_value = fit$pval, ci_low = fit$ci.lb)
  keep(case, "x", tau2 = fit$tau2, explained = fit$R2 / 100, statistic = fit$QM, p_value = fit$QMp, q = fit$QE, partitions = fit$k)
}
for (method in c("REML", "DL", "PM")) {
  for (test in c("z", "knha")) moderated(paste(method, test), ~ age + firm, c("age", "firm"), method, test)
}
suppressWarnings(moderated("gaps", ~gappy, "gappy", "REML", "z"))
moderated("category", ~ b + c, c("group[b]", "group[c]"), "REML", "z")

# The mean difference of two predictions in each subgroup, and the Wald test that all are equal.
subgroups <- function(case, fit, covariance, by, column, values = NULL, weights = rep(1, nrow(d)), df = Inf) {
  sums <- function(rows, value) {
    x <- model.matrix(delete.response(terms(fit)), replace(d, column, list(value)), xlev = fit$xlevels)[rows, ]
    eta <- drop(x %*% coef(fit))
    colSums(weights[rows] * cbind(family(fit)$linkinv(eta), x * family(fit)$mu.eta(eta))) / sum(weights[rows])
  }
  found <- t(sapply(split(seq_len(nrow(d)), d[[by]]), function(rows) {
    if (is.null(values)) (sums(rows, d[[column]] + 1e-4) - sums(rows, d[[column]] - 1e-4)) / 2e-4
    else sums(rows, values[2]) - sums(rows, values[1])
  }))
  joint <- found[, -1] %*% covariance %*% t(found[, -1])
  keep(case, paste0(column, " | ", by, "=", rownames(found)), estimate = found[, 1], std_error = sqrt(diag(joint)))
  steps <- diff(diag(nrow(found)))
  wald <- drop(t(steps %*% found[, 1]) %*% solve(steps %*% joint %*% t(steps), steps %*% found[, 1]))
  keep(case, column, df = nrow(steps), p_value = pf(wald / nrow(steps), nrow(steps), df, lower.tail = FALSE))
}
exactly <- glm.control(epsilon = 1e-13, maxit = 100)
fit <- glm(event ~ flag * group + x * dose, binomial, d, control = exactly)
subgroups("by a predictor", fit, vcov(fit), "group", "flag", 0:1)
d$era <- ifelse(d$year == 2002, NA, d$year)
subgroups("by a column with gaps", fit, vcov(fit), "era", "x")
fit <- glm(event ~ x * group + flag, quasibinomial, d, weights = amount, control = exactly)
subgroups("survey", fit, vcovCL(fit, cluster = d$state, type = "HC0"), "group", "x", weights = d$amount, df = 14)

fit <- lm(y ~ age + I(age^2) + flag + dose, d)
b <- setNames(coef(fit), c("one", "age", "square", "flag", "dose"))
for (term in c("peak", "ratio", "sum")) {
  expression <- c(peak = "-age / (2 * square)", ratio = "log(-flag) - sqrt(dose)", sum = "one + 2 * flag")[[term]]
  found <- car::deltaMethod(b, expression, vcov. = vcov(fit))
  keep("contrasts", term, estimate = found$Estimate, std_error = found$SE)
}

d$treat <- d$firm %% 2
years <- c(2001, 2003, 2004)
fit <- lm(y ~ I(treat * outer(year, years, "==")) + x + factor(firm) + factor(year), d)
keep("event study", c(paste0("treat:year[", years, "]"), "x"), estimate = coef(fit)[2:5], std_error = sqrt(diag(vcov(fit)))[2:5])

write.csv(answers, "questions.csv", row.names = FALSE)
