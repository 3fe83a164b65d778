name: A marginal logistic model for clusters of five visits
source: {kind: simulate, dataset: clustered, rows: 200000, seed: 1}
partitioner: {kind: random, count: 8}   # clusters stay whole
mapper: {kind: gee, family: binomial, response: y, cluster: id, time: visit, correlation: exchangeable}
reducer: {kind: exact}
