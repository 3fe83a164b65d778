name: How late? Four grades of arrival delay
source:
  path: data/flights.csv.gz
  derive:
    hour: "floor(sched_dep_time / 100)"
    grade: >-
      CASE WHEN arr_delay <= 0 THEN 'early' WHEN arr_delay <= 15 THEN 'on time'
           WHEN arr_delay <= 60 THEN 'late' WHEN arr_delay > 60 THEN 'very late' END
partitioner: {kind: column, by: month}
mapper:
  kind: ordinal
  link: logit
  formula: "grade ~ hour + origin + C(weekday)"
  levels: {grade: [early, on time, late, very late]}
reducer: {kind: exact}
