name: Who arrives late?
source: {path: data/flights.csv.gz}
mapper: {kind: glm, family: binomial, formula: "arr_delay > 15 ~ origin + log(distance)"}
