# The study of docs/sites.md. Each site replaces the source with --data.
name: Does the treatment prolong life?
source: {kind: simulate, dataset: cohort, rows: 6000}
partitioner: {kind: column, by: hospital}  # Only for `metafw run`. Between sites, each is one partition.
analyses:
  table1:
    mapper: {kind: describe, columns: [age, sex, stage, diabetes], by: treated}
  curves:
    mapper: {kind: kaplan_meier, time: years, event: died, by: treated, times: [2, 5]}
  propensity:
    mapper: {kind: glm, family: binomial, formula: "treated ~ age + stage + diabetes", specific: ["(Intercept)"]}
  main:
    mapper: {kind: cox, formula: "Surv(years, died) ~ treated + age + stage + diabetes", baseline: partition}
  young:
    like: main
    where: age < 50
    mapper: {formula: "Surv(years, died) ~ treated + age"}
  weighted:
    like: main
    predict: {p: propensity}
    derive: {w: "CASE WHEN treated = 1 THEN 1 / p ELSE 1 / (1 - p) END"}
    mapper: {formula: "Surv(years, died) ~ treated", weights: w, weighting: sampling}
