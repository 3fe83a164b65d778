"""The warning that τ² rests on too few partitions for a normal interval."""

from collections.abc import Iterable, Iterator
from itertools import compress

from metafw import Caution, Floats
from metafw.errors import counted, listed

# With fewer degrees of freedom, a normal 95% interval misses about one time in ten where the partitions differ much.
_ENOUGH = 9


def few_partitions(terms: Iterable[str], tau2: Floats, count: Floats, spare: Floats) -> Iterator[str]:
    if (few := (tau2 > 0) & (spare < _ENOUGH)).any():
        yield Caution(
            "few-partitions",
            f"With only {counted(count[few].max(), 'partition')}, τ² is poorly known and the intervals"
            f" of {listed(compress(terms, few), 5)} are too narrow. Set reducer.interval: knapp_hartung.",
        )
