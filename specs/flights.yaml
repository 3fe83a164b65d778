# The DLSA paper's delay model, on the flights that left New York in 2013.
# Try --set reducer.kind=dlsa to see how far one round lands from this answer.
name: Which flights arrive late?
source:
  path: data/flights.csv.gz
  derive: {late: "arr_delay > 15"}
partitioner: {kind: random, count: 20, seed: 1}
mapper:
  kind: glm
  family: binomial
  response: late
  predictors: [day, dep_time, sched_dep_time, sched_arr_time, air_time, distance, month, weekday, carrier, origin, dest]
  categorical: [month, weekday]
  max_levels: {carrier: 7, dest: 75}
  standardize: true
reducer: {kind: exact}
tests: {month: month, carrier: carrier}
