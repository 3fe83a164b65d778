"""Finding a bad name in `tests` or `contrasts` before any site has sent a sum."""

from collections.abc import Mapping, Sequence

import attrs

from metafw.contracts.needs import Schema
from metafw.engine.analysis import check_names
from metafw.errors import InputError
from metafw.sites.files import SiteFile
from metafw.spec.model import Analysis


class BadName(InputError):
    """The coordinator can mend it in its own spec, and go on in the same folder."""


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
