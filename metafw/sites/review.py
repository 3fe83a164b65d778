"""A site's reply in plain words, for the person who must let it go."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from metafw.contracts.disclosure import fields_of, numbers_in
from metafw.contracts.mapper import Mapper
from metafw.contracts.summary import Summary
from metafw.engine.rounds import answer_class, declared
from metafw.errors import counted, listed, quoted
from metafw.foundation.files import Json
from metafw.sites.profiles import Profiles
from metafw.sites.site import Site


def in_plain_words(part: Json, site: Site | None) -> str:
    """There is no `site` before the levels are agreed."""
    if site is None or part["kind"] == "labels":
        return "\n".join(_labels(part))
    return "\n".join((_summary if part["kind"] == "summary" else _evaluation)(part, site))


def _labels(document: Json) -> Iterator[str]:
    yield "This reply names the labels that occur here, without their counts." + " There are none." * (
        not document["labels"]
    )
    yield from (f"  {name}: {listed(map(quoted, own), len(own))}" for name, own in document["labels"].items())


def _rows(part: Json) -> str:
    rows, few = part["rows"], part.get("few_dropped", {})
    counts = {cause: f"{count:,}" for cause, count in rows["dropped"].items()}
    counts |= {cause: f"{low} to {high}" for cause, (low, high) in few.items()}
    dropped = listed(f"{count} ({cause})" for cause, count in counts.items())
    return f"  that {rows['used']:,} of {counted(rows['read'], 'row')} are used" + f"; dropped: {dropped}" * bool(
        counts
    )


def _summary(part: Json, site: Site) -> Iterator[str]:
    yield "This reply is the summary of this site's rows. It tells:"
    yield _rows(part)
    yield from told_by(
        site.analysis.mapper, site.codec.decode(Summary, part["summary"]), site.codec.decode(Profiles, part["profiles"])
    )
    if estimates := part["summary"]["estimate"]:
        own = (f"{term} {'none' if value is None else f'{float(value):.4g}'}" for term, value in estimates.items())
        yield f"This site's own estimates are: {listed(own, 30)}."


def _evaluation(part: Json, site: Site) -> Iterator[str]:
    cls = answer_class(declared(site.analysis.mapper, site.analysis.reducer)[part["question"]])
    yield f"This reply answers round {part['round']} ({part['question']}) with sums. It tells:"
    yield _rows(part)
    yield from told_by(site.analysis.mapper, site.codec.decode(cls, part["evaluation"]))


def told_by(mapper: Mapper[Any], *records: object) -> Iterator[str]:
    sizes = Counter[str]()
    for field in (field for record in records for field in fields_of(record, mapper)):
        words = field.over.tells if field.over else f"unchecked totals called {field.path}"
        sizes[words] += sum(map(np.size, numbers_in(field.value)))
    return (f"  {words} ({counted(size, 'number')})" for words, size in sizes.items())
