# The spec of the exchange by hand in docs/sites.md. Each site replaces the source with --data, which keeps `derive`.
name: One logistic regression across three sites
source:
  kind: simulate
  dataset: logistic
  rows: 6000
  derive:
    band: "CASE WHEN x3 < -0.5 THEN 'low' WHEN x3 < 0.5 THEN 'middle' ELSE 'high' END"
mapper:
  kind: glm
  family: binomial
  response: y
  predictors: [x1, x2, band]
  levels: {band: [low, middle, high]}  # A site sees only its own values, so all are listed here.
reducer: {kind: exact}
