"""pyfixest with its LSMR demeaner, which is its quickest where the factors are weakly linked."""

import sys
import time

import pandas as pd
import pyfixest

from asv_bench.race.peers import report

method, path = sys.argv[1:]
data, model = pd.read_parquet(path), getattr(pyfixest, method)
formula = f"{'y' if method == 'feols' else 'count'} ~ x1 + x2 + x3 + x4 + x5 | worker + firm"
options = {
    "vcov": {"CRV1": "worker"},
    "ssc": pyfixest.ssc(k_adj=False, G_adj=False),
    "demeaner": pyfixest.LsmrDemeaner(),
}
model(formula, data[:5000], **options)
start = time.perf_counter()
fit = model(formula, data, **options)
seconds = time.perf_counter() - start
report(fit.coef().index, fit.coef(), fit.se(), seconds=seconds)
