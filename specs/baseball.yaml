# Each player's `shrunken` value, s, predicts a batting average of (sin(s) + 1) / 2.
name: Batting averages, shrunk towards their mean
source:
  path: data/baseball.csv
  derive:
    angle: "asin(2 * hits / at_bats - 1)"   # on this scale the variance does not depend on the average
    variance: "1 / at_bats"
partitioner: {kind: column, by: player}
mapper: {kind: estimates, estimate: angle, variance: variance}
reducer: {kind: random_effects, tau2: dl}
