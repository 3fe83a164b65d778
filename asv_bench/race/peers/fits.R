# Rscript fits.R METHOD FILE ROWS COLUMN...: time one fit on data in memory. FILE holds the columns as doubles.
# A peer that has a matrix interface is called through it, which skips the model frame.
arguments <- commandArgs(TRUE)
method <- arguments[1]
rows <- as.numeric(arguments[3])
columns <- arguments[-(1:3)]
data <- matrix(readBin(arguments[2], "double", rows * length(columns)), rows, dimnames = list(NULL, columns))
x <- data[, grepl("^x", columns)]
with_intercept <- cbind("(Intercept)" = 1, x)
package <- switch(method, pfn = "quantreg", feols = "fixest", fepois = "fixest", fenegbin = "fixest", lmer = "lme4", method)
suppressMessages(library(package, character.only = TRUE))
if ("worker" %in% columns) {
  panel <- transform(as.data.frame(data), worker = as.integer(worker), firm = as.integer(firm))
}
set.seed(1)

absorbed <- function(model, formula) {
  fit <- model(formula, panel, cluster = ~worker, ssc = ssc(K.adj = FALSE, G.adj = FALSE), nthreads = 2, notes = FALSE)
  list(coef(fit), se(fit))
}

fits <- list(
  glmnet = function() {
    fit <- cv.glmnet(x, data[, "y"], family = "binomial", nfolds = 10)
    list(as.numeric(coef(fit, s = "lambda.min")), NULL)
  },
  geepack = function() {
    fit <- geese.fit(with_intercept, data[, "y"], data[, "id"], family = binomial(), corstr = "exchangeable")
    list(fit$beta, sqrt(diag(fit$vbeta)))
  },
  survival = function() {
    fit <- coxph.fit(x, Surv(data[, "time"], data[, "event"]), NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL,
                     resid = FALSE)
    list(fit$coefficients, sqrt(diag(fit$var)))
  },
  feols = function() absorbed(feols, y ~ x1 + x2 + x3 + x4 + x5 | worker + firm),
  fepois = function() absorbed(fepois, count ~ x1 + x2 + x3 + x4 + x5 | worker + firm),
  fenegbin = function() {
    fit <- fenegbin(count ~ x1 + x2 + x3 + x4 + x5, panel, vcov = "iid", nthreads = 2)
    list(coef(fit)[1:6], se(fit)[1:6])
  },
  lmer = function() {
    fit <- lmer(y ~ x1 + x2 + x3 + x4 + x5 + (1 | worker), panel)
    list(fixef(fit), sqrt(diag(as.matrix(vcov(fit)))))
  },
  pfn = function() list(suppressWarnings(rq.fit.pfn(with_intercept, data[, "y"], 0.5))$coefficients, NULL),
  conquer = function() list(conquer(x, data[, "y"], 0.5)$coeff, NULL)
)
seconds <- system.time(answer <- fits[[method]]())[["elapsed"]]

names <- tail(colnames(with_intercept), length(answer[[1]]))
errors <- if (is.null(answer[[2]])) "null" else sprintf("%.17g", answer[[2]])
terms <- sprintf('{"term": "%s", "estimate": %.17g, "std_error": %s}', names, answer[[1]], errors)
cat(sprintf('{"seconds": %f, "terms": [%s]}\n', seconds, paste(terms, collapse = ", ")))
