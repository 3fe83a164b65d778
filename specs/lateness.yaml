# From screening to a validated model. docs/tutorial.md goes through it.
name: Which flights arrive late?
source:
  path: data/flights.csv.gz
  derive:
    late: "arr_delay > 15"
    date: "100 * month + day"
analyses:
  screen:
    where: "SPLIT(date) < 0.75"
    mapper:
      kind: lp
      response: late
      predictors: [sched_dep_time, distance, carrier, origin, month, weekday]
      categorical: [carrier, origin, month, weekday]
      cluster: date
    reducer: {kind: exact}
  plain:
    where: "SPLIT(date) < 0.75"
    mapper: {kind: glm, family: binomial, formula: "late ~ origin + log(distance)", cluster: date}
  full:
    like: plain
    mapper:
      formula: "late ~ origin + log(distance) + ns(sched_dep_time, 4) + carrier + factor(month)"
      effects: [origin]
  held_out:
    where: "SPLIT(date) >= 0.75"
    predict: {risk: full}
    mapper: {kind: validate, response: late, prediction: risk, cluster: date}
