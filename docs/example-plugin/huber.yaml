source:
  path: flights.csv.gz
mapper:
  kind: huber
  response: arr_delay
  predictors: [dep_delay, distance, origin]
  scale: 15
partitioner: {kind: random, count: 4}
