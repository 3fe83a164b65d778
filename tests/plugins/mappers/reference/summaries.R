# Writes summaries.csv and summaries.json, for test_summaries_against_r.py. Run it in this folder.
# Made with R 4.2.2, survival 3.5.3, survey 4.1.1, pROC 1.18.0, Hmisc 4.8.0, sandwich 3.0.2 and metafor 3.8.1.
suppressMessages({ library(survival); library(survey); library(sandwich) })

by_term <- function(table) lapply(split(table, factor(rownames(table), rownames(table))), as.list)
within <- function(term, group) if (group == "") term else paste(term, "|", group)
groups_of <- function(d, by) { parts <- split(d, d[[by]]); setNames(parts, paste0(by, "=", names(parts))) }

# Frequencies become repeated rows, and any other weights the column W.
rows_for <- function(d, m) {
  repeats <- is.null(m[["weighting"]])
  if (!is.null(m$weights) && repeats) d <- d[rep(seq_len(nrow(d)), d[[m$weights]]), ]
  d$W <- if (repeats) 1 else d[[m$weights]]
  d$ROW <- seq_len(nrow(d))
  d[d$W > 0, ]
}

describe <- function(d, m) {
  is_number <- function(name) is.numeric(d[[name]]) && !name %in% m$categorical
  moments <- function(x, w) { fit <- cov.wt(cbind(x[!is.na(x)]), w[!is.na(x)]); c(fit$center, fit$cov) }
  columns <- function(g, name) {
    if (is_number(name)) return(setNames(list(g[[name]]), name))
    levels <- sort(unique(d[[name]]))
    setNames(lapply(levels, function(level) as.numeric(g[[name]] == level)), sprintf("%s[%s]", name, levels))
  }
  groups <- c(list(d), if (!is.null(m$by)) groups_of(d, m$by)); labels <- c("", names(groups)[-1])
  out <- list()
  for (k in seq_along(groups)) for (name in m$columns) for (term in names(own <- columns(groups[[k]], name))) {
    x <- own[[term]]; w <- groups[[k]]$W; has <- !is.na(x)
    if (!any(has)) next
    at <- moments(x, w)
    q <- if (is.null(m[["weighting"]])) quantile(x[has], 1:3 / 4) else Hmisc::wtd.quantile(x[has], w[has], 1:3 / 4, normwt = TRUE)
    out$descriptives[[within(term, labels[k])]] <- if (!is_number(name)) list(n = sum(x[has]), share = at[[1]]) else
      list(n = sum(has), missing = sum(!has), mean = at[[1]], sd = sqrt(at[[2]]), q1 = q[[1]], median = q[[2]], q3 = q[[3]])
    if (k > 2 && any(!is.na(base <- columns(groups[[2]], name)[[term]]))) {
      first <- moments(base, groups[[2]]$W); gap <- at[[1]] - first[[1]]
      out$balance[[within(term, if (length(groups) > 3) labels[k] else "")]] <- list(smd = if (gap == 0) 0 else gap / sqrt((at[[2]] + first[[2]]) / 2))
    }
  }
  out
}

kaplan_meier <- function(d, m) {
  if (!is.null(m$by)) d <- d[!is.na(d[[m$by]]), ]
  robust <- !is.null(m[["weighting"]]); event <- d[[m$event]]
  outcome <- function(status) if (is.null(m$entry)) Surv(d[[m$time]], status) else Surv(d[[m$entry]], d[[m$time]], status)
  d$Y <- outcome(if (is.null(m$cause)) event else factor(ifelse(event == 0, 0, ifelse(event == m$cause, 1, 2)), 0:2))
  out <- list(); groups <- if (is.null(m$by)) list(d) else groups_of(d, m$by)
  for (k in seq_along(groups)) {
    g <- groups[[k]]; name <- if (is.null(m$by)) "" else names(groups)[k]
    fit <- if (is.null(m$cause)) survfit(Y ~ 1, g, weights = W, id = ROW, robust = robust) else survfit(Y ~ 1, g, weights = W, id = ROW)
    s <- summary(fit, times = m$times); own <- function(x) if (is.matrix(x)) x[, 2] else x
    rows <- data.frame(estimate = own(if (is.null(m$cause)) s$surv else s$pstate), std_error = own(s$std.err), ci_low = own(s$lower), ci_high = own(s$upper))
    # summary gives the number at risk at the next time that it has, which with late entry is another.
    present <- sapply(s$time, function(t) g[[m$time]] >= t & (if (is.null(m$entry)) TRUE else g[[m$entry]] < t))
    rows$at_risk <- c(g$W %*% present); rows$rows_at_risk <- colSums(present)
    if (!is.null(m$cause)) rows[rows$estimate == 0, c("ci_low", "ci_high")] <- 0
    out$curves <- c(out$curves, by_term(structure(rows, row.names = within(as.character(s$time), name))))
    if (is.null(m$cause)) out$medians[[if (name == "") "all" else name]] <- setNames(c(sum(g[[m$event]]), as.list(s$table[c("median", "0.95LCL", "0.95UCL")])), c("events", "estimate", "ci_low", "ci_high"))
  }
  if (is.null(m$by)) return(out)
  y <- outcome(event == max(m$cause, 1)); group <- factor(d[[m$by]])
  # survdiff takes no late entry, so that is summed as its definition has it.
  statistic <- if (robust) coxph(y ~ group, weights = d$W, cluster = d$ROW, ties = "breslow")$rscore else
    if (is.null(m$entry)) survdiff(y ~ group)$chisq else {
      times <- unique(y[y[, 3] == 1, 2])
      parts <- lapply(times, function(t) {
        n <- c(table(group[y[, 1] < t & y[, 2] >= t])); o <- c(table(group[y[, 2] == t & y[, 3] == 1])); p <- n / sum(n)
        cbind(o - sum(o) * p, sum(o) * (sum(n) - sum(o)) / max(sum(n) - 1, 1) * (diag(p) - outer(p, p)))
      })
      total <- Reduce(`+`, parts)[-1, , drop = FALSE]
      total[, 1] %*% solve(total[, -(1:2)], total[, 1])
    }
  c(out, list(log_rank = list(test = list(statistic = c(statistic), df = nlevels(group) - 1))))
}

validate <- function(d, m) {
  d <- d[!is.na(d[[m$response]] + d[[m$prediction]]), ]
  d$y <- d[[m$response]]; d$p <- d[[m$prediction]]; d$UNIT <- if (is.null(m$cluster)) d$ROW else d[[m$cluster]]
  binary <- all(d$y %in% 0:1); robust <- !is.null(m$cluster) || identical(m[["weighting"]], "sampling")
  means <- function(...) svymean(cbind(...), svydesign(~UNIT, weights = ~W, data = d))
  row <- function(fit) list(estimate = unname(coef(fit)), std_error = c(SE(fit)))
  inner <- if (binary) transform(d[d$p > 0 & d$p < 1, ], x = qlogis(p)) else transform(d, x = p)
  last <- function(formula) {
    fit <- suppressWarnings(glm(formula, if (binary) binomial else gaussian, inner, weights = W, control = list(epsilon = 1e-14, maxit = 100)))
    V <- if (robust) vcovCL(fit, inner$UNIT, type = "HC0", cadjust = FALSE) else vcov(fit)
    list(estimate = unname(tail(coef(fit), 1)), std_error = sqrt(V[length(V)]))
  }
  terms <- list(calibration_intercept = last(y ~ offset(x)), calibration_slope = last(y ~ x))
  if (binary) {
    terms$brier <- row(means((d$y - d$p)^2)); losses <- -dbinom(d$y, 1, d$p, log = TRUE)
    terms$log_loss <- if (all(is.finite(losses))) row(means(losses)) else list(estimate = NA)
    terms$auc <- if (is.null(m[["weighting"]]) && is.null(m$cluster)) {
      roc <- pROC::roc(d$y, d$p, levels = 0:1, direction = "<"); list(estimate = c(pROC::auc(roc)), std_error = sqrt(pROC::var(roc)))
    } else {
      # concordance gives each row's influence. metafw corrects by the count of units or outcomes.
      fit <- concordance(y ~ p, d, weights = W, influence = 1); own <- ave(d$y, d$y, FUN = length); g <- length(unique(d$UNIT))
      list(estimate = fit$concordance, std_error = sqrt(if (is.null(m$cluster)) sum(fit$dfbeta^2 * own / (own - 1)) else sum(rowsum(fit$dfbeta, d$UNIT)^2) * g / (g - 1)))
    }
  } else {
    fit <- means(e = (d$y - d$p)^2, y = d$y, yy = d$y^2)
    terms$rmse <- row(svycontrast(fit, quote(sqrt(e)))); terms$r_squared <- row(svycontrast(fit, quote(1 - e / (yy - y^2))))
  }
  tenths <- split(d, findInterval(d$p, quantile(d$p, 1:9 / 10), left.open = TRUE))
  tenths <- lapply(tenths, function(g) list(n = nrow(g), predicted = weighted.mean(g$p, g$W), observed = weighted.mean(g$y, g$W)))
  list(terms = terms, calibration = setNames(tenths, seq_along(tenths)))
}

across <- function(d, m, by) {
  own <- lapply(split(d, d[[by]]), function(g) validate(g, m)$terms)
  list(terms = sapply(names(own[[1]]), simplify = FALSE, function(term) {
    fit <- metafor::rma(sapply(own, function(x) x[[term]]$estimate), sei = sapply(own, function(x) x[[term]]$std_error), control = list(threshold = 1e-14, maxiter = 1e4, stepadj = 0.5))
    list(estimate = c(fit$beta), std_error = fit$se)
  }))
}

case <- function(d, kind, ..., sites = NULL) {
  m <- list(kind = kind, ...); d <- rows_for(d, m)
  list(mapper = m, sites = sites, tables = if (is.null(sites)) get(kind)(d, m) else across(d, m, sites))
}
written <- function(cases) paste0("{\n", paste0('"', names(cases), '": ', sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10), na = "null", null = "null"), collapse = ",\n"), "\n}")

if (sys.nframe() == 0) {
  set.seed(30); n <- 240
  d <- data.frame(id = rep(1:80, 3), x = round(rnorm(n), 2), age = sample(30:80, n, TRUE), arm = rbinom(n, 1, 0.4), stage = sample(c("a", "b", "c"), n, TRUE), f = sample(0:3, n, TRUE), w = round(rlnorm(n, 0, 0.6), 3))
  d$site <- d$id %% 4
  # Stage a never reaches its median, and stage c reaches zero.
  life <- ceiling(rexp(n, c(a = 0.02, b = 0.1, c = 0.3)[d$stage])); follow <- ifelse(d$stage == "c", Inf, sample(5:25, n, TRUE))
  d$time <- pmin(life, follow); d$died <- as.numeric(life <= follow); d$end <- d$died * sample(1:3, n, TRUE)
  d$entry <- floor(d$time * runif(n, 0, 0.6))
  d$event <- rbinom(n, 1, plogis(d$x + d$site / 2 - 1)); d$risk <- round(plogis(1.3 * d$x - 0.3), 2)
  d$sure <- ifelse(abs(d$x) > 1.5, as.numeric(d$x > 0), d$risk); d$right <- ifelse(d$sure == 1 - d$event, d$risk, d$sure)
  d$amount <- round(50 + 8 * d$x + 5 * rnorm(80)[d$id] + 5 * rnorm(n), 1); d$guess <- 51 + 10 * d$x
  d$age[1:20] <- NA; d$stage[15:24] <- NA
  write.csv(d, "summaries.csv", row.names = FALSE, quote = FALSE, na = "")

  weightings <- list(plain = list(), frequency = list(weights = "f"), sampling = list(weights = "w", weighting = "sampling"), precision = list(weights = "w", weighting = "precision"))
  each <- function(name, kinds, ...) setNames(lapply(weightings[kinds], function(w) do.call(case, c(list(d, ...), w))), paste(name, names(weightings)[kinds]))
  curves <- function(name, kinds, ...) each(name, kinds, "kaplan_meier", time = "time", times = c(0.5, 4, 14, 22), ...)
  writeLines(written(c(
    each("two groups", 1:3, "describe", columns = c("x", "age", "stage", "site"), categorical = "site", by = "arm"),
    each("three groups", c(1, 4), "describe", columns = c("age", "arm"), by = "stage"),
    curves("survival", 1:3, event = "died", by = "stage"),
    curves("one curve", 4, event = "died"),
    curves("late entry", 1:3, event = "died", entry = "entry", by = "arm"),
    curves("competing", 1:3, event = "end", cause = 2, by = "stage"),
    curves("competing and late", c(1, 3), event = "end", cause = 1, entry = "entry", by = "arm"),
    each("events", 1:4, "validate", response = "event", prediction = "risk"),
    each("clustered events", 1:3, "validate", response = "event", prediction = "risk", cluster = "id"),
    each("certain and wrong", 1, "validate", response = "event", prediction = "sure"),
    each("certain and right", 1, "validate", response = "event", prediction = "right"),
    each("amounts", 1:4, "validate", response = "amount", prediction = "guess"),
    each("clustered amounts", 1, "validate", response = "amount", prediction = "guess", cluster = "id"),
    each("across sites", 1, "validate", response = "event", prediction = "risk", sites = "site")
  )), "summaries.json")
}
