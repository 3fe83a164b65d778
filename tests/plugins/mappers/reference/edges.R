# Writes edges.json. From the project's root, with its Python on the PATH:
#   Rscript tests/plugins/mappers/reference/edges.R
suppressMessages({library(survival); library(lme4); library(glmmTMB); library(splines)})
stopifnot(system2("python", c("tests/support/edges.py", tempdir())) == 0)
rows <- function(name) read.csv(file.path(tempdir(), paste0(name, ".csv")))
answer <- function(estimate, covariance, ...) {
  list(estimate = I(unname(estimate)), std_error = I(unname(sqrt(diag(as.matrix(covariance))))), ...)
}
out <- list()

# Laplace's rule is exact for such counts.
m <- glmmTMB(y ~ x + (1 | g), rows("large_counts"), poisson)
out$large_counts <- answer(fixef(m)$cond, vcov(m)$cond, variance = VarCorr(m)$cond$g[1])

# glmer's 100 nodes are too few here, so the likelihood is summed over a fine grid.
d <- rows("wide_intercepts")
u <- seq(-8, 8, length.out = 4001)
loss <- function(p) {
  logs <- plogis((2 * d$y - 1) * outer(p[1] + p[2] * d$x, p[3] * u, "+"), log.p = TRUE)
  -sum(log(exp(rowsum(logs, d$g)) %*% dnorm(u) * (u[2] - u[1])))
}
m <- nlminb(c(0, 0, 8), loss)
out$wide_intercepts <- answer(m$par[1:2], solve(optimHess(m$par, loss))[1:2, 1:2],
                              variance = m$par[3]^2, log_likelihood = -m$objective)

out$trials <- list(bic = BIC(glmer(p ~ x + (1 | g), rows("trials"), binomial, weights = n)))

m <- lmer(y ~ x + (1 | g), rows("precisions"), weights = w)
out$precisions <- answer(fixef(m), vcov(m), variance = VarCorr(m)$g[1], log_likelihood = c(logLik(m)))

# glm.nb fails on these. The maximum is glmmTMB's, and the errors are conditional on theta, as glm.nb's are.
for (terms in c("x", "far", "factor(g)")) {
  m <- glmmTMB(reformulate(terms, "y"), rows("outliers"), nbinom2)
  x <- model.matrix(reformulate(terms), rows("outliers"))
  information <- crossprod(x, x / (1 / fitted(m) + 1 / sigma(m)))
  out[[paste("outliers", terms)]] <- answer(fixef(m)$cond, solve(information), theta = sigma(m))
}

d <- rows("spells")
for (times in c("stop", "start, stop")) {
  m <- coxph(as.formula(sprintf("Surv(%s, died) ~ x", times)), d)
  curve <- summary(survfit(m, data.frame(x = 0.5)), times = (1:6) / 12 + 1e-7)
  out[[times]] <- answer(coef(m), vcov(m), log_likelihood = m$loglik[2], survival = curve$surv)
}
test <- cox.zph(coxph(Surv(months, died) ~ x + strata(a), d))$table
out$ph_test <- list(statistic = test["GLOBAL", "chisq"])

m <- lm(months ~ ns(x, 3) * factor(a), d)
wald <- function(k) drop(coef(m)[k] %*% solve(vcov(m)[k, k], coef(m)[k])) / length(k)
out$spline_tests <- list(x = wald(2:4), "a:x" = wald(6:8))

formulas <- c("months ~ . * x", "months ~ (x + a) * (x + factor(b))", "months ~ (ns(x, 2) + a)^2",
              "months ~ ns(x, 2)/factor(b)", "months ~ 0 + x:a + x:factor(b)", "months ~ (x + a):(x + b)")
out$formulas <- sapply(formulas, simplify = FALSE, function(text) {
  m <- lm(as.formula(text), d[c("months", "x", "a", "b")])
  list(terms = length(coef(m)), deviance = deviance(m))
})

jsonlite::write_json(out, "tests/plugins/mappers/reference/edges.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
