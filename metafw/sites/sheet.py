"""One page for a privacy officer: what a whole plan would reveal of this site's rows.

It comes from a rehearsal, in which the site answers every request of a study that has no other site. Nothing is sent or
logged.
"""

import itertools
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import attrs

from metafw.errors import listed, quoted
from metafw.foundation.cautions import code_of
from metafw.sites.files import ASKING, REPLYING, AnySpec, SiteFile, document_with
from metafw.sites.guards import Limits, Told
from metafw.sites.ledger import Ledger
from metafw.sites.levels import undeclared
from metafw.sites.measures import Cell
from metafw.sites.replaying import responder_for
from metafw.sites.responding import Responder
from metafw.sites.site import Site
from metafw.sites.study import Study
from metafw.text import printable

_WIDTH = 100
_COUNTS = "how many rows were read, used and left out, with a range in the place of a small number"
_LIMITS = (
    "No noise is added, so sums over many people are exact. One extreme value can show in a column's spread, and many"
    " answers together may tell more than each."
)
_READERS = {
    "open": "Anyone who can open the shared folder can read all that is sent.",
    "sealed": "The files are encrypted. The coordinator reads all that is sent, and all get this site's estimates.",
    "masked": (
        "The files are encrypted and the sums masked, so the parties learn only totals over all the sites, unless all"
        " the other sites pool what they know."
    ),
}


@attrs.frozen(kw_only=True)
class Entry:
    """An analysis that the site would answer. It names its `labels` in those columns to the others."""

    kind: str
    rows: float
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    smallest: Cell
    told: tuple[Told, ...]
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, site: Site) -> "Entry":
        recipe, smallest = site.stages.ingested.recipe, site.guard.smallest
        for use in recipe.needs.uses:
            smallest = smallest._replace(phrase=smallest.phrase.replace(use.name, use.column))
        return cls(
            kind=site.analysis.mapper.kind,
            rows=site.rows,
            columns=recipe.columns,
            labels=tuple(undeclared(recipe).values()),
            smallest=smallest,
            told=tuple(site.guard.told),
            cautions=tuple(dict.fromkeys(own for own in site.warnings if code_of(own) == "disclosure")),
        )


@attrs.frozen(kw_only=True)
class Sheet:
    """An analysis is `unfinished` if the rehearsal could not take it to its end, though the site had no objection."""

    site: str
    title: str | None
    limits: Limits
    entries: Mapping[str, Entry]
    declined: Mapping[str, str]
    unfinished: Mapping[str, str]
    protection: Literal["open", "sealed", "masked"] = "open"

    @classmethod
    def rehearsed(cls, spec: AnySpec, site: str, limits: Limits, log: Path | None) -> "Sheet":
        """The guards read the `log`, as they will in earnest."""
        study = Study(spec, [site], agreeing=True, leave_out=False)
        settings = {"agreeing": True, "strict": True, "limits": limits, "ledger": Ledger(log)}
        with responder_for(spec).opened(spec, site, **settings) as responder:
            _rehearse(study, responder)
            names, declined = responder.spec.members, responder.declined
            answered = {name: responder.sites[name] for name in names if name in responder.sites.keys() - declined}
            return cls(
                site=site,
                title=responder.spec.name,
                limits=limits,
                entries={name: Entry.of(own) for name, own in answered.items()},
                declined={name: _cause(declined[name], site) for name in names if name in declined},
                unfinished={name: str(error) for name, error in study.errors.items() if name not in declined},
                protection="open" if spec.consortium is None else "masked" if spec.masked else "sealed",
            )

    def covers(self, name: str, site: Site | None) -> bool:
        """Whether all that the analysis has told so far is on the sheet. Until levels are agreed it has no `site`."""
        return name in self.entries and (site is None or set(site.guard.told) <= set(self.entries[name].told))

    def __str__(self) -> str:
        limits = _wrapped(f"{_LIMITS} {_READERS[self.protection]}")
        parts = (self._opening(), self._table(), self._told(), self._objections(), limits)
        return "\n\n".join(text for part in parts if (text := "\n".join(map(printable, part))))

    def _opening(self) -> Iterator[str]:
        least = self.limits.min_rows
        yield f"What site {self.site} would send" + f" for {quoted(self.title or '')}" * bool(self.title)
        outcome = "So does" if self.limits.tight else "Only with --tight does"
        guarded = (
            f"A level, table cell or interval with fewer than {least} rows is hidden, or stops its analysis. {outcome}"
            " a small cell of a predictor with the outcome. A model can still show a small cell of two predictors."
        )
        if self.protection == "masked":
            guarded = f"{guarded} Cells are judged on the totals over all sites, which this rehearsal cannot know."
        yield from _wrapped(
            "Nothing has been sent. The site would send totals over its rows, and not the rows. A row is usually one"
            f" person. {guarded if least > 1 else 'THE GUARDS ARE OFF, so a total may be of one person.'}"
        )
        if columns := list(dict.fromkeys(name for entry in self.entries.values() for name in entry.columns)):
            yield from _wrapped(f"The columns that are read: {listed(columns, 40)}.")

    def _table(self) -> Iterator[str]:
        rows = [("analysis", "method", "rows", "smallest cell", "")] * bool(self.entries)
        rows += [
            (_shown(name), own.kind, f"{own.rows:,.0f}", f"{own.smallest.rows:,.0f}", own.smallest.phrase)
            for name, own in self.entries.items()
        ]
        if self.protection == "masked":
            yield from (f"{name}: {kind}, on {count} rows here" for name, kind, count, *_ in rows[1:])
            return
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            cells = zip(row, "<<>><", widths, strict=True)
            yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()
        if rows:
            yield "The smallest cell is the fewest rows in any group that is checked."

    def _told(self) -> Iterator[str]:
        """Each fact comes once, under all the analyses that tell it."""
        tellers, facts = defaultdict[str, list[str]](list), defaultdict[tuple[str, ...], list[str]](list)
        counts = [] if self.protection == "masked" else [_COUNTS]  # Under masks they are a statistic like any other.
        for name, entry in self.entries.items():
            for fact in dict.fromkeys([*counts, *map(_in_words, entry.told)]):
                tellers[fact].append(_shown(name))
        for fact, names in tellers.items():
            facts[tuple(names)].append(fact)
        together = " of all sites together" * (self.protection == "masked")
        for group in sorted(facts, key=len, reverse=True):
            who = "each analysis" if len(group) == len(self.entries) > 1 else listed(group, 12)
            yield from _wrapped(f"From {who}, the others learn{together}: {'; '.join(facts[group])}.", "  ")
        if labels := list(dict.fromkeys(name for entry in self.entries.values() for name in entry.labels)):
            yield from _wrapped(f"They also learn which labels are not rare here in {listed(labels, 20)}.", "  ")

    def _objections(self) -> Iterator[str]:
        for name, cause in self.declined.items():
            yield from _wrapped(f"It would decline {_shown(name)}: {cause}.", "  ")
        if self.unfinished and self.protection == "masked":
            # The causes are those of too few rows, and their remedies would harm the real study.
            short = listed(map(_shown, self.unfinished), 20)
            yield from _wrapped(f"This site's rows alone cannot take {short} to the end, so the totals may tell more.")
        for name, cause in self.unfinished.items() if self.protection != "masked" else ():
            yield from _wrapped(f"{_shown(name)} could not be tried here alone, so it may tell more: {cause}.", "  ")
        cautions = defaultdict[str, list[str]](list)
        for name, entry in self.entries.items():
            for caution in entry.cautions:
                cautions[caution].append(_shown(name))
        for caution, names in cautions.items():
            yield from _wrapped(f"To weigh, in {listed(names, 12)}: {caution}", "  ")


def _rehearse(study: Study, responder: Responder) -> None:
    spec, site, asked = responder.given, responder.name, responder.beginning
    for number in itertools.count():
        document = document_with(spec, REPLYING, number, responder.reply(asked), site=site)
        study.take(replies := {site: SiteFile("the rehearsal", document)})
        if not study.asking:
            return
        request = SiteFile("the rehearsal", document_with(spec, ASKING, number + 1, study.asking))
        asked = responder.asked_in(request, lambda sites: replies)


def _cause(error: Exception, site: str) -> str:
    return str(error).removeprefix(f"site {site} refuses: ").removesuffix(".")


def _in_words(told: Told) -> str:
    return f"UNCHECKED, as its plugin does not say which rows it rests on: {told.what}" if told.released else told.what


def _shown(name: str) -> str:
    return name or "the analysis"


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=indent)
