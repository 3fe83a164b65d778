# Writes lifetimes.csv and survreg.csv, for test_weibull.py. Run it in this folder.
# Made with R 4.2.2 and survival 3.5.3.
library(survival)

set.seed(1)
rows <- data.frame(age = sample(40:85, 150, TRUE), arm = sample(c("control", "treated"), 150, TRUE))
life <- rweibull(150, 1.4, with(rows, exp(9 - 0.03 * age + 0.4 * (arm == "treated"))))
follow_up <- runif(150, 500, 3000)
rows$days <- ceiling(pmin(life, follow_up))
rows$died <- as.integer(life <= follow_up)
write.csv(rows, "lifetimes.csv", row.names = FALSE, quote = FALSE)

fit <- survreg(Surv(days, died) ~ age + arm, rows, control = survreg.control(rel.tolerance = 1e-13))
terms <- summary(fit)$table
write.csv(data.frame(estimate = terms[, 1], std_error = terms[, 2], aic = AIC(fit)), "survreg.csv", row.names = FALSE)
