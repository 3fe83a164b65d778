"""dask-glm's Newton solver on standardised dense columns, with threads. It gives no standard errors."""

import sys

import dask.array as da
import numpy as np
import pandas as pd
from dask_glm.algorithms import newton
from dask_glm.families import Logistic

from asv_bench.race.peers import CATEGORICAL, NUMERIC, report

data = pd.read_parquet(sys.argv[1])
numeric = data[NUMERIC].to_numpy(float)
dummies = pd.get_dummies(data[CATEGORICAL], columns=CATEGORICAL, drop_first=True).to_numpy()
x = np.hstack([(numeric - numeric.mean(axis=0)) / numeric.std(axis=0), dummies, np.ones((len(data), 1))])
y = da.from_array(data["Delayed"].to_numpy(float), chunks=100_000)
beta = newton(
    da.from_array(x, chunks=(100_000, -1), name=False).persist(), y, family=Logistic, tol=1e-6, normalize=False
)
report(NUMERIC, np.asarray(beta)[: len(NUMERIC)] / numeric.std(axis=0))
