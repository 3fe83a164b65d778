name: The typical and the bad arrival delay
source:
  path: data/flights.csv.gz
  derive: {hour: "floor(sched_dep_time / 100)", thousand_miles: "distance / 1000"}
partitioner: {kind: random, count: 8}
mapper:
  kind: quantile
  response: arr_delay
  predictors: [hour, thousand_miles, origin]
  tau: [0.5, 0.9]
reducer: {kind: exact}
