# A logistic model with 182 terms, on simulated rows with the shape of the DLSA paper's airline data.
name: Airline delays
source: {kind: simulate, dataset: airline, rows: 1000000, seed: 1}
mapper:
  kind: glm
  family: binomial
  response: Delayed
  predictors: [Year, DayofMonth, DepTime, CRSDepTime, CRSArrTime, ElapsedTime, Distance,
               Month, DayofWeek, Carrier, Origin, Dest]
  categorical: [Month, DayofWeek]
reducer: {kind: exact}
