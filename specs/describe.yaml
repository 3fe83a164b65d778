name: Late and punctual flights
source:
  path: data/flights.csv.gz
  derive: {late: "CASE WHEN arr_delay > 15 THEN 'yes' WHEN arr_delay <= 15 THEN 'no' END"}
mapper: {kind: describe, columns: [dep_delay, distance, origin], by: late}
