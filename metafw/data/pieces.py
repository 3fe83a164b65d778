"""A large share as pieces that several workers read, with the answer that one reader would give.

Rows are dealt by their position, so the pieces are first counted. That also shows that none begins inside quotes.
"""

import itertools
from collections.abc import Iterator, Sequence

import attrs

from metafw.contracts.needs import Needs
from metafw.contracts.source import Share
from metafw.data.batch import FrameBatch
from metafw.data.kinds import Misfit, Mistyped
from metafw.data.reading import Piece, ShareReport
from metafw.data.recipe import WHERE, Recipe, needed_for


def pieces_of(shares: Sequence[Share], readers: int) -> list[Piece]:
    """With many shares, there is work enough for all."""
    each = max(readers // len(shares), 1)
    return [Piece(own, k) for k, share in enumerate(shares) for own in share.split(each)]


def awaited(pieces: Sequence[Piece]) -> list[int]:
    """The positions of the pieces that another one follows."""
    return [k for k, (piece, after) in enumerate(itertools.pairwise(pieces)) if piece.whole == after.whole]


def kept_rows(share: Share, recipe: Recipe) -> int | Misfit:
    if WHERE not in recipe.derived and (rows := share.rows()) is not None:
        return rows
    derived = needed_for([WHERE], recipe.derived)
    counting = attrs.evolve(recipe, needs=Needs(uses=()), partitioner=None, ids={}, derived=derived)
    scan = counting.scan() if counting.columns else attrs.evolve(recipe.scan(), columns=recipe.scan().columns[:1])
    try:
        return sum(FrameBatch(counting, frame, share).rows for frame in share.frames(scan))
    except Mistyped as error:
        return error.misfit()


def numbered(pieces: Sequence[Piece], counts: dict[int, int]) -> Iterator[Piece]:
    first_row = 0
    for k, piece in enumerate(pieces):
        yield attrs.evolve(piece, first_row=first_row)
        first_row = first_row + counts[k] if k in counts else 0


def read_alike(pieces: Sequence[Piece], reports: Sequence[ShareReport]) -> bool:
    """If not, what one piece found out would have changed how one reader took the next."""
    pairs = [(reports[k], reports[k + 1]) for k in awaited(pieces)]
    return all(a.detected == b.detected and not (a.doubtful or b.doubtful) for a, b in pairs)


def by_share(pieces: Sequence[Piece], reports: Sequence[ShareReport]) -> list[tuple[int, ShareReport]]:
    """Each share's rows, with the report of its first piece."""
    groups = itertools.groupby(zip(pieces, reports, strict=True), lambda pair: pair[0].whole)
    found = ([report for _, report in own] for _, own in groups)
    return [(sum(report.read for report in own), own[0]) for own in found]
