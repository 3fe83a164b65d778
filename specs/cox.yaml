# The Rao-CD paper's design: the sites have two different baseline hazards, and the true effects are 1/3 and 1/2.
name: Survival across 20 sites
source: {kind: simulate, dataset: rao_cox, rows: 10000, seed: 1}
partitioner: {kind: column, by: site}
mapper: {kind: cox, time: time, event: event, predictors: [x1, x2]}
reducer: {kind: rao_cd}
