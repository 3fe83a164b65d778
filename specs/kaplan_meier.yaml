name: Survival by treatment
source: {kind: simulate, dataset: cohort, seed: 1}
mapper: {kind: kaplan_meier, time: years, event: died, by: treated, times: [1, 5]}
