"""The names that a reader sees in the place of the data's own."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import attrs

from metafw.errors import InputError, quoted, suggestion
from metafw.results.sheet import INDENT, Sheet

_COLON = re.compile(r":(?! )(?![^(]*\))(?![^\[]*\])")
# A term may end with its outcome or quantile, or with its subgroup.
_ENDING = re.compile(r"(.*?)((?:@| \| )[^\[\]]*)?", re.DOTALL)
# A column's own name may end with a unit in brackets.
_LEVEL = re.compile(r"(.*\]|[^\[]+)\[(.*)\]", re.DOTALL)


def parts_of(term: str) -> list[str]:
    """Those of an interaction."""
    return _COLON.split(term)


def _split(name: str) -> tuple[str, str]:
    found = _ENDING.fullmatch(name)
    assert found is not None
    return found[1], found[2] or ""


def level_of(term: str) -> tuple[str, str | None]:
    """`stage[2]` as its variable and level. Any other term is its own variable."""
    found = None if _COLON.search(term) else _LEVEL.fullmatch(term)
    return (found[1], found[2]) if found else (term, None)


@attrs.frozen
class Labels:
    """A label may be for a whole term, or for a variable wherever it occurs."""

    given: Mapping[str, str] = attrs.field(factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, str] | None, names: Sequence[str]) -> "Labels":
        """Refuses a label for none of the `names`, since that is a slip."""
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(own, str) for pair in given.items() for own in pair):
            raise InputError('labels map a name to its text, as in {"age": "Age, years"}')
        parts = [part for name in names for part in parts_of(_split(name)[0])]
        known = list(dict.fromkeys([*(level_of(part)[0] for part in parts), *names, *parts]))
        for name in given:
            if name not in known:
                raise InputError(f"there is no {quoted(name)} to label{suggestion(name, known)}")
        return cls(given)

    def __call__(self, name: str) -> str:
        if name in self.given:
            return self.given[name]
        term, ending = _split(name)
        if (shown := [self._part(part) for part in parts_of(term)]) == parts_of(term):
            return name
        return " \N{MULTIPLICATION SIGN} ".join(shown) + ending.replace("@", " @ ", 1)

    def _part(self, part: str) -> str:
        variable, level = level_of(part)
        return self.given.get(part) or (f"{self.given[variable]}: {level}" if variable in self.given else part)

    def heading(self, text: str) -> str:
        """Line by line."""
        return "\n".join(self.given.get(line, line) for line in text.split("\n"))

    def applied(self, sheet: Sheet) -> Sheet:
        rows = [[self(row[0]), *row[1:]] for row in sheet.rows]
        return attrs.evolve(sheet, headings=[self.heading(heading) for heading in sheet.headings], rows=rows)

    def grouped(self, rows: Sequence[Sequence[str]]) -> Iterator[Sequence[str]]:
        """Labelled, with each run of one variable's levels indented under its name."""
        for variable, own in itertools.groupby(rows, lambda row: level_of(row[0])[0]):
            run = list(own)
            if len(run) == 1:
                name, *cells = run[0]
                is_yes_or_no = level_of(name)[1] == "1" and name not in self.given
                yield [self(variable if is_yes_or_no else name), *cells]
                continue
            if run[0][0] != variable:
                yield [self(variable), *[""] * (len(run[0]) - 1)]
            for name, *cells in run:
                level = level_of(name)[1]
                yield [self(name) if level is None else INDENT + self.given.get(name, level), *cells]
