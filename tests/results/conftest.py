import attrs
import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, fit, study

from metafw.results.parts import Partitions

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    r"$\frac{$ costs $5",
    "\x1b[31mred\u202e",
    "価格と予約",
    'id="a" url(#b) 1.23456',
    "W" * 300,
]


@pytest.fixture(scope="session")
def logistic():
    return fit(study(), REGRESSIONS["glm"], partitioner="site", tests={"groups": "group"})


@pytest.fixture(scope="session")
def screening():
    return fit(study(), {"kind": "lp", "response": "binary", "predictors": ["z", "x"], "order": 2}, partitioner="site")


@pytest.fixture(scope="session")
def hostile():
    """The same awkward names as title, levels and partitions."""
    rows = np.arange(1200)
    names = pl.Series(HOSTILE)
    data = study().with_columns(group=names.gather(rows % 7), site=names.gather(rows // 7 % 7))
    mapper = {"kind": "glm", "response": "y", "predictors": ["x", "group"]}
    return fit(data, mapper, partitioner="site", name=" ".join(HOSTILE), tests={HOSTILE[0]: "group"})


@pytest.fixture(scope="session")
def large(screening):
    """200 terms in 2,000 random partitions."""
    rng, shape = np.random.default_rng(0), (2000, 200)
    values = rng.normal(0, 0.2, shape)
    partitions = Partitions(
        names=tuple(f"site {k}" for k in range(2000)),
        n=np.full(2000, 100.0),
        status=("ok", "too little data") * 1000,
        estimate=values,
        std_error=np.full(shape, 0.1),
        shrunken=values / 2,
    )
    return attrs.evolve(
        screening,
        names=(*screening.names, *(f"LP1(feature_{k})" for k in range(196))),
        columns={name: np.tile(column, 50) for name, column in screening.columns.items()},
        covariance=np.eye(200),
        partitions=partitions,
        arbitrary=True,
    )
