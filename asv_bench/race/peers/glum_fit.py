"""glum, unpenalised. For the airline file the whole process is timed, with the covariance; else the fit alone."""

import sys
import time

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor

from asv_bench.race.peers import CATEGORICAL, NUMERIC, report

job, path = sys.argv[1:]
model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
if job == "airline":
    data = pd.read_parquet(path, read_dictionary=CATEGORICAL)
    for name in CATEGORICAL:
        column = data[name].astype("category")
        data[name] = column.cat.reorder_categories(sorted(column.cat.categories, key=lambda level: (len(level), level)))
    x, y, timed = data[NUMERIC + CATEGORICAL].astype(dict.fromkeys(NUMERIC, float)), data["Delayed"], {}
    model.fit(x, y)
else:
    data = pd.read_parquet(path)
    x, y = data.drop(columns="y"), data["y"].to_numpy(float)
    values = np.ascontiguousarray(x.to_numpy())
    model.fit(values[:200], y[:200])
    start = time.perf_counter()
    model.fit(values, y)
    timed = {"seconds": time.perf_counter() - start}
names = model.feature_names_ if job == "airline" else x.columns
covariance = model.covariance_matrix(
    x if job == "airline" else values, y, robust=False, expected_information=True, dispersion=1
)
report(["(Intercept)", *names], [model.intercept_, *model.coef_], np.sqrt(np.diag(covariance)), **timed)
