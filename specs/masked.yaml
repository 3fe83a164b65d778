name: Does the treatment prolong life?
source:
  kind: simulate
  dataset: cohort
  rows: 3000
  derive: {days: "CEIL(years * 365.25)"}
  expect: {age: {min: 18, max: 110}}  # Under masks, nobody can compare the sites' units.
analyses:
  table1:
    mapper: {kind: describe, columns: [age, stage], by: treated, levels: {stage: [I, II, III], treated: [0, 1]}}
  risk:
    mapper: {kind: glm, family: binomial, formula: "died ~ treated + age + stage", levels: {stage: [I, II, III]}}
  main:
    mapper:
      kind: cox
      formula: "Surv(days, died) ~ treated + age + stage"
      baseline: common
      levels: {stage: [I, II, III]}
