"""A study is a list of tables; a table has one or more rows for each setting that it simulates."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from metafw import Floats

# What one replication measured, by name. In `Draws` each array has gained a first axis, of replications.
Record: TypeAlias = Mapping[str, Floats]
Draws: TypeAlias = Mapping[str, Floats]
Row: TypeAlias = Sequence[str]


@attrs.frozen
class Setting:
    """`replicate` takes the replication's number, which is its seed. Real data is not `simulated`: it runs once."""

    name: str
    replicate: Callable[[int], Record]
    report: Callable[[Draws], list[Row]]
    simulated: bool = True


@attrs.frozen
class Table:
    title: str
    legend: str
    columns: Row
    settings: Sequence[Setting]


def stack(records: Sequence[Record]) -> Draws:
    return {name: np.array([record[name] for record in records], float) for name in records[0]}
