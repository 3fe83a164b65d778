# A cohort study, from Table 1 to a weighted Cox model. docs/papers.md goes through it.
name: Does treatment prolong life?
source: {kind: simulate, dataset: cohort, seed: 1}
analyses:
  table1:
    mapper: {kind: describe, columns: [age, sex, stage, diabetes, bmi], by: treated}
  propensity:
    mapper: {kind: glm, family: binomial, formula: "treated ~ age + sex + stage + diabetes"}
  balance:
    like: table1
    predict: {chance: propensity}
    derive: {w: "CASE WHEN treated = 1 THEN 1 / chance ELSE 1 / (1 - chance) END"}
    mapper: {weights: w, weighting: sampling}
  curves:
    like: balance
    mapper:
      {kind: kaplan_meier, time: years, event: died, by: treated, times: [2, 5, 10], weights: w, weighting: sampling}
  crude:
    mapper: {kind: cox, formula: "Surv(years, died) ~ treated"}
  adjusted:
    mapper: {kind: cox, formula: "Surv(years, died) ~ treated + age + sex + stage + diabetes", ph_test: true}
  weighted:
    like: balance
    mapper: {kind: cox, formula: "Surv(years, died) ~ treated", weights: w, weighting: sampling}
