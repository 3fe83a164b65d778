name: Does the treatment prolong life?
source: {kind: simulate, dataset: cohort, seed: 1}
analyses:
  main:
    mapper: {kind: cox, formula: "Surv(years, died) ~ treated + age + stage + diabetes"}
  young:
    like: main
    where: age < 60
  propensity:
    mapper: {kind: glm, family: binomial, formula: "treated ~ age + stage + diabetes"}
  weighted:
    like: main
    predict: {p: propensity}
    derive: {w: "CASE WHEN treated = 1 THEN 1 / p ELSE 1 / (1 - p) END"}
    mapper: {formula: "Surv(years, died) ~ treated", weights: w, weighting: sampling}
