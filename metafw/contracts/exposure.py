"""What an answer could reveal, for a site's guards."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeAlias, get_args

import attrs
import numpy as np

from metafw import kernels
from metafw.foundation.arrays import Floats, Indices

Rows: TypeAlias = Literal["rows", "cells", "count", "no row", "one row"]


@attrs.frozen
class Over:
    """Which `rows` stand behind each number of a field, and what it `tells`, in words for a privacy officer.

    "rows" are all of them, or all with one value of one column; "cells" are the groups that the question counts in its
    `cells`. A "count" of rows goes as zero if it is small. A setting or a flag rests on "no row". An extreme or an id
    rests on "one row", and never leaves a site.
    """

    rows: Rows = attrs.field(validator=attrs.validators.in_(get_args(Rows)))
    tells: str = attrs.field(validator=attrs.validators.min_len(1))


def tally(columns: Sequence[Floats | Indices], weights: Floats | None) -> Floats:
    """Two rows: a key for each combination of the columns' values, the same in every partition, and its rows."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        plain = np.where(np.isnan(column), np.nan, column + 0.0)
        hashes = kernels.mix(hashes ^ plain.view(np.uint64), 0)
    keys = (hashes >> np.uint64(11)).astype(float)
    return kernels.atoms(keys, keys, weights)[:2]


@attrs.frozen(eq=False, kw_only=True)
class RowWeights:
    """What each row is multiplied by in an answer's sums, and how many rows it stands for (`counts`).

    The `weights` must be spread over many rows, and over several in each of the `groups` that the answer tells apart.
    Neither they nor the `scores` may differ from those of an earlier answer in only a few rows. An answer about
    the rows as they would be with other values has more weights, which `supposed` gives one at a time. Scores
    that only say on which of two `sides` a row lies, from −1 to 1, must not set one row apart from all the rest.
    """

    counts: Floats | None
    weights: Sequence[Floats] = ()
    scores: Sequence[Floats] = ()
    sides: Sequence[Floats] = ()
    groups: Sequence[Floats] = ()
    supposed: Callable[[], Iterable[Floats]] = tuple
