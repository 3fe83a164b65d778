name: Does the first half of the year predict late flights in the second?
source:
  path: data/flights.csv.gz
  derive: {late: "arr_delay > 15"}
analyses:
  model:
    where: "month <= 6"
    mapper: {kind: glm, family: binomial, formula: "late ~ sched_dep_time + origin"}
  later:
    where: "month > 6"
    predict: {risk: model}
    mapper: {kind: validate, response: late, prediction: risk}
    partitioner: {kind: column, by: month}
    reducer: {kind: random_effects, interval: knapp_hartung}
