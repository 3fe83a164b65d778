name: What goes with a late arrival from New York?
source:
  path: data/flights.csv.gz
  derive: {late: "arr_delay > 15"}
partitioner: {kind: column, by: carrier}
mapper:
  kind: lp
  response: late
  predictors: [month, day, weekday, sched_dep_time, dep_delay, air_time, distance]
  order: 3
