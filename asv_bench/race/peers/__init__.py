"""One script for each contestant. Each prints its answer as JSON, with `seconds` if only the fit is timed."""

import json
from collections.abc import Iterable
from typing import Any

NUMERIC = ["Year", "DayofMonth", "DepTime", "CRSDepTime", "CRSArrTime", "ElapsedTime", "Distance"]
CATEGORICAL = ["Month", "DayofWeek", "Carrier", "Origin", "Dest"]


def report(names: Iterable[str], estimates: Iterable[Any], errors: Iterable[Any] | None = None, **more: float) -> None:
    terms = [{"term": name, "estimate": float(value)} for name, value in zip(names, estimates, strict=True)]
    for term, error in zip(terms, () if errors is None else errors, strict=False):
        term["std_error"] = float(error)
    print(json.dumps({"terms": terms, **more}))
