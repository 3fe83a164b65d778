"""Finding a bad name in `tests` or `contrasts` before any site has sent a sum."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from metafw.contracts.needs import Columns, Schema
from metafw.engine.analysis import check_names
from metafw.engine.assemble import check_tests
from metafw.errors import InputError
from metafw.regression import Regression
from metafw.sites.files import SiteFile
from metafw.spec.model import Analysis, block_of

# If a model takes this column, it takes whichever the data has.
_ANY_OTHER = "any other column"
_ABOUT_A_LEVEL = re.compile(r"[\[@|]")


class BadName(InputError):
    """The coordinator can mend it in its own spec, and go on in the same folder."""


def check_names_on_spec(analysis: Analysis) -> None:
    """As far as the spec alone tells the terms: a name with a level in it waits for the labels."""
    tests = {name: [own for own in names if not _ABOUT_A_LEVEL.search(own)] for name, names in analysis.tests.items()}
    contrasts = {name: text for name, text in analysis.contrasts.items() if not _ABOUT_A_LEVEL.search(text)}
    if (tests or contrasts) and isinstance(analysis.mapper, Regression) and (terms := _terms_of(analysis.mapper)):
        check_tests(attrs.evolve(analysis, tests=tests, contrasts=contrasts), terms)


def _terms_of(mapper: Regression[Any]) -> Sequence[str]:
    """With each predictor taken as a number. There are none if the data decides on more than a predictor's levels."""
    values = (own if isinstance(own, list) else [own] for own in block_of(mapper).values())
    named = [*mapper.parsed.mentioned, *(name for own in values for name in own if isinstance(name, str))]
    with contextlib.suppress(InputError, LookupError):
        needs = mapper.needs(Columns("the data", tuple(dict.fromkeys([*named, _ANY_OTHER])), at_site=True))
        predictors = {name for parts in needs.predictors for name in parts}
        levels = {use.name: tuple(needs.levels[use.column]) for use in needs.uses if use.column in needs.levels}
        others = [use for use in needs.uses if use.name not in levels]
        if any(use.column == _ANY_OTHER or (use.role == "category" and use.name not in predictors) for use in others):
            return ()
        numeric = frozenset(use.name for use in others)
        return mapper.layout(Schema(needs.predictors, numeric, levels, by_margins=needs.by_margins)).terms
    return ()


def check_names_on_labels(analysis: Analysis, labels: SiteFile, agreed: Mapping[str, Sequence[str]]) -> None:
    """A release's labels have no schema."""
    if "schema" not in labels.content:
        return
    with labels.trusting():
        schema = Schema.from_json(labels.content["schema"])
    schema = attrs.evolve(schema, levels={**schema.levels, **{name: tuple(own) for name, own in agreed.items()}})
    layout = analysis.mapper.layout(schema)
    try:
        check_names(analysis, schema, layout)
    except InputError as error:
        raise BadName(str(error)) from None
