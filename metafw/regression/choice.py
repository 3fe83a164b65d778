"""Which predictors and terms the option `specific` names."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from metafw.contracts.needs import Columns, Needs, same_name
from metafw.errors import OptionError, quoted, suggestion
from metafw.foundation.arrays import Mask
from metafw.regression.formula import Formula, Term, parse_formula
from metafw.regression.formula.splines import Spline
from metafw.regression.terms import INTERCEPT


@attrs.frozen
class Choice:
    """The option's `names`, read as the model's `formula` would read them."""

    names: Sequence[str]
    formula: Formula

    @property
    def has_intercept(self) -> bool:
        return any(same_name(name, INTERCEPT) for name in self.names)

    def predictors(self, among: Sequence[Term]) -> list[Term]:
        chosen = {parts for name in self.names for parts in self._called(name, among)}
        return [parts for parts in among if parts in chosen]

    def parameters(self, predictors: Sequence[Term]) -> list[str]:
        """The names that are of no predictor, as that of a scale is."""
        return [name for name in self.names if not (same_name(name, INTERCEPT) or self._called(name, predictors))]

    def check(self, predictors: Sequence[Term], columns: Columns) -> None:
        for name in self.parameters(predictors):
            if name in columns:
                raise OptionError("specific", f"{quoted(name)} is not among the model's predictors; add it to those")

    def absent(self, listed: Sequence[str], columns: Columns) -> list[str]:
        """The columns that the source lacks, of those that only the chosen predictors need."""
        predictors = self.formula.terms or [tuple(part.strip() for part in name.split(":")) for name in listed]
        return [name for name in self.columns_to_spare(predictors, ()) if name not in columns]

    def columns_to_spare(self, predictors: Sequence[Term], taken: Sequence[str]) -> list[str]:
        """Those that nothing needs but the chosen predictors, and that no spline takes its knots from."""
        chosen = self.predictors(predictors)
        others = [name for parts in predictors if parts not in chosen for name in parts]
        splines = [name for parts in chosen for name in parts if isinstance(self.formula.variables.get(name), Spline)]
        needed = self.inputs([*others, *splines, *taken])
        return [name for name in self.inputs(name for parts in chosen for name in parts) if name not in needed]

    def inputs(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(column for name in names for column in self.formula.inputs(name)))

    def _called(self, name: str, among: Sequence[Term]) -> list[Term]:
        readings = list(self._readings(name))
        for plain in (str, _loosely):
            wanted = {_spelling(map(plain, reading)) for reading in readings}
            if found := [own for own in among if _spelling(plain(self.formula.whole(part)) for part in own) in wanted]:
                return found
        return []

    def _readings(self, name: str) -> Iterator[Sequence[str]]:
        yield from ([name], name.split(":"))
        with contextlib.suppress(OptionError):
            alone = parse_formula(f"~ {name}")
            yield from ([alone.whole(part) for part in parts] for parts in alone.terms)


def _spelling(parts: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(part.strip().casefold() for part in parts))


def _loosely(name: str) -> str:
    return re.sub(r"^factor\((.*)\)$", r"\1", "".join(name.split()))


def terms_called(names: Iterable[str], terms: Sequence[str]) -> Mask:
    """A model with several outcomes has each term once for each."""
    names = set(names)
    return np.array([term in names or term.rpartition("@")[0] in names for term in terms], bool)


def require_terms(names: Sequence[str], terms: Sequence[str], predictors: Sequence[Term]) -> None:
    for name in names:
        if not terms_called([name], terms).any():
            hint = suggestion(name, list(dict.fromkeys([INTERCEPT, *map(":".join, predictors), *terms])))
            raise OptionError("specific", f"the model has no predictor or term {quoted(name)}{hint}")


def sparing(needs: Needs, spare: Sequence[str]) -> Needs:
    """With these columns allowed to be missing."""
    uses = (attrs.evolve(use, spare=True, required=False) if use.column in spare else use for use in needs.uses)
    return attrs.evolve(needs, uses=tuple(uses), may_lack=tuple(spare))
