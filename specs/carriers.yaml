# Pooled, long flights seem to leave sooner. Carrier by carrier they do not: the punctual ones fly further.
name: Do long flights leave on time?
source:
  path: data/flights.csv.gz
  derive: {miles_1000: distance / 1000.0}
partitioner: {kind: column, by: carrier}
mapper: {kind: glm, formula: dep_delay ~ miles_1000, specific: (Intercept)}
