# Pooled, men look favoured. Department by department they do not: Simpson's paradox.
name: Did Berkeley favour men in 1973?
source: {path: data/berkeley.csv}
partitioner: {kind: column, by: dept}
mapper: {kind: lp, response: admitted, predictors: [male], weights: count}
reducer: {kind: random_effects, tau2: reml}
