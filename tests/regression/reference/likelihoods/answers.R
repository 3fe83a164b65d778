# Writes rows.csv and answers.csv, for test_likelihood.py. Run it in this folder.
# Made with R 4.2.2, survival 3.5.3, betareg 3.1.4, glmmTMB 1.1.5 and numDeriv.
library(survival)
library(betareg)
library(glmmTMB)

set.seed(29)
n <- 300
d <- data.frame(
  x = round(rnorm(n), 2), income = round(rnorm(n, 5e4, 1e4)), group = sample(c("a", "b", "c"), n, TRUE),
  id = rep(1:60, each = 5), site = rep(c("east", "north", "west"), each = 100), w = sample(1:3, n, TRUE),
  share = round(runif(n, 0.2, 5), 2), shift = round(runif(n, -0.5, 0.5), 2)
)
eta <- with(d, 0.6 * x + 3e-5 * (income - 5e4) + 0.4 * (group == "b")) + rnorm(60, sd = 0.3)[d$id]
d$spent <- round(pmax(0, eta + rnorm(n)), 3)
life <- rweibull(n, 1.6, 900 * exp(eta))
end <- runif(n, 200, 2500)
d$days <- ceiling(pmin(life, end))
d$died <- as.integer(life <= end)
d$fraction <- round(rbeta(n, 30 * plogis(eta - 1), 30 * plogis(1 - eta)), 4)
d$heavy <- round(eta + 0.5 * rt(n, 3), 3)
d$visits <- rpois(n, exp(eta + 1)) * rbinom(n, 1, 0.7)
d$nights <- qpois(runif(n, dpois(0, exp(eta)), 1), exp(eta))
d$cost <- round(rgamma(n, 3, 3 / exp(eta + 14)))
d$flag <- rbinom(n, 1, plogis(eta))
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE)

answers <- NULL
keep <- function(case, estimate, covariance, log_likelihood = NA, null = NA) {
  estimate <- c(estimate, log_likelihood, null)
  term <- c(seq_len(nrow(covariance)), "log_likelihood", "null")
  answers <<- rbind(answers, data.frame(case, term, estimate, std_error = c(sqrt(diag(covariance)), NA, NA)))
}
of <- function(response, more = "") as.formula(paste(response, "~ x + income + group", more), globalenv())
exactly <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)

survived <- function(case, fit, covariance = vcov(fit)) {
  keep(case, c(coef(fit), log(fit$scale)), covariance, fit$loglik[2], fit$loglik[1])
}
tobit <- survreg(of("Surv(spent, spent > 0, type = 'left')"), d, dist = "gaussian", control = exactly)
survived("tobit", tobit)
time <- of("Surv(days, died)")
survived("lognormal", survreg(time, d, dist = "lognormal", control = exactly))
survived("weibull", survreg(time, d, control = exactly))
survived("weibull, robust", survreg(time, d, robust = TRUE, control = exactly))
survived("weibull, clusters", survreg(time, d, cluster = id, control = exactly))
survived("weibull, frequencies", survreg(time, d, weights = w, control = exactly))
# With weights, this version's robust = TRUE leaves them out of the scores.
sampled <- survreg(time, d, weights = share, control = exactly)
survived("weibull, sampling", sampled, crossprod(residuals(sampled, "dfbeta", weighted = TRUE)))
by_cluster <- function(cluster) crossprod(rowsum(residuals(plain, "dfbeta"), cluster))
plain <- survreg(time, d, control = exactly)
visit <- seq_len(n) %% 40
survived("weibull, two ways", plain, by_cluster(d$id) + by_cluster(visit) - by_cluster(paste(d$id, visit)))
survived("weibull, offset", survreg(of("Surv(days, died)", "+ offset(shift)"), d, control = exactly))

# For `specific`, the common terms of fits in which each site has its own scale, or its own intercept and slope.
common <- function(case, fit, terms) keep(case, c(coef(fit), log(fit$scale))[terms], vcov(fit)[terms, terms])
censored <- "Surv(spent, spent > 0, type = 'left')"
common("tobit, own scale", survreg(of(censored, "+ strata(site)"), d, dist = "gaussian", control = exactly), 1:5)
common("tobit, own line", survreg(of(censored, "+ site * x"), d, dist = "gaussian", control = exactly), c(3:5, 10))

# betareg's errors are from the expected information, so the observed one is taken from its likelihood.
beta <- betareg(fraction ~ x + income + group | 1, d)
x <- model.matrix(of("fraction"), d)
units <- c(1, 1, 1e-4, 1, 1, 1)
likelihood <- function(theta) {
  mean <- plogis(x %*% (theta * units)[1:5])
  sum(dbeta(d$fraction, mean * exp(theta[6]), (1 - mean) * exp(theta[6]), log = TRUE))
}
observed <- solve(-numDeriv::hessian(likelihood, coef(beta) / units)) * outer(units, units)
keep("beta", coef(beta), observed, logLik(beta), logLik(betareg(fraction ~ 1, d)))

# glmmTMB needs its columns near 1. Its gamma's extra is log(shape), and its t's are log(scale) and log(df).
scaled <- transform(d, income = income / 1e4)
templated <- function(case, response, family, zeros = ~0) {
  control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-14, iter.max = 1000, eval.max = 1000))
  fits <- lapply(list(of(response), as.formula(paste(response, "~ 1"))), function(formula) {
    suppressWarnings(glmmTMB(formula, scaled, family, ziformula = zeros, control = control))
  })
  theta <- fits[[1]]$fit$par
  units <- replace(rep(1, length(theta)), 3, 1e-4)
  covariance <- solve(fits[[1]]$obj$he(theta)) * outer(units, units)
  keep(case, theta * units, covariance, -fits[[1]]$fit$objective, -fits[[2]]$fit$objective)
}
templated("student", "heavy", t_family())
templated("gamma", "cost", Gamma("log"))
templated("truncated", "nights", truncated_poisson())
templated("inflated", "visits", poisson(), ~1)

logistic <- glm(of("flag"), binomial, d, control = glm.control(epsilon = 1e-14))
keep("logistic", coef(logistic), vcov(logistic), logLik(logistic), -logistic$null.deviance / 2)

# The Tobit model's mean of some rows, and its average slope in x, with errors by the delta method.
theta <- c(coef(tobit), log(tobit$scale))
by_delta <- function(case, quantity) {
  gradient <- numDeriv::jacobian(quantity, theta)
  keep(case, quantity(theta), gradient %*% vcov(tobit) %*% t(gradient))
}
z <- function(theta) drop(x %*% theta[1:5]) / exp(theta[6])
by_delta("tobit, means", function(theta) (exp(theta[6]) * (z(theta) * pnorm(z(theta)) + dnorm(z(theta))))[1:5])
by_delta("tobit, effect", function(theta) theta[2] * mean(pnorm(z(theta))))

write.csv(answers[!is.na(answers$estimate), ], "answers.csv", row.names = FALSE, na = "")
