# The MODAC paper's logistic design: 300 correlated predictors, of which x1 to x10 are 0.3 and the rest zero.
name: Debiased lasso in 25 partitions
source: {kind: simulate, dataset: modac_logistic, rows: 50000, seed: 1}
partitioner: {kind: random, count: 25}
mapper: {kind: glm_lasso, family: binomial, response: y}
reducer: {kind: fixed_effects}
