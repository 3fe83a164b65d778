"""The coordinator's part: drive the reducer with the sites' files."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import Question, answered, total
from metafw.contracts.summary import OK, Request, Summary
from metafw.engine.analysis import check_names, without_source
from metafw.engine.assemble import Reading, assemble
from metafw.engine.codec import Codec
from metafw.engine.likeness import difference
from metafw.engine.rounds import Round, answer_class, reduction
from metafw.errors import InputError, Refused, listed, quoted
from metafw.foundation.files import Json, check_folder
from metafw.results.parts import RowCounts
from metafw.results.result import Result, save_folder
from metafw.sites.files import SiteFile, digest, document_of, write_document
from metafw.spec.model import Analysis


@attrs.define
class AnotherRound(Exception):
    number: int
    request: Json


def combined(
    analysis: Analysis, summaries: dict[str, SiteFile], replies: Callable[[int, Json], dict[str, SiteFile]]
) -> Result:
    """`replies` is given a round's number and request, and returns each site's file."""
    fits = _gathered(analysis, summaries)
    codec = Codec(fits.whole.layout.terms)

    def answers(current: Round) -> Iterable[Any]:
        files = replies(current.number, _request(fits, current, codec))
        each = [
            _answer(files[site], summaries[site], asked, codec)
            for site, asked in zip(fits.names, current.questions, strict=True)
        ]
        return each if current.cls.apart else [total(each)]

    with analysis.blaming("mapper"):
        estimate, rounds = answered(reduction(analysis.reducer, fits), answers)
    return without_source(assemble(analysis, fits, estimate, rounds, _reading(summaries)))


def reduce_sites(analysis: Analysis, paths: Sequence[Path], out: Path) -> Result | int:
    """Write the result and return it; or write `request.json` and return the number of the round it asks for."""
    check_folder(out)
    by_round = _by_round([SiteFile.read(path, analysis, ("summary", "evaluation", "refusal")) for path in paths])

    def replies(number: int, request: Json) -> dict[str, SiteFile]:
        if number not in by_round:
            raise AnotherRound(number, request)
        return by_round.pop(number)

    try:
        result = combined(analysis, by_round.pop(0), replies)
    except AnotherRound as stop:
        _refuse_leftovers(by_round, f"the files of round {stop.number} are missing")
        write_document(out / "request.json", document_of(analysis, "request", stop.number, stop.request))
        return stop.number
    _refuse_leftovers(by_round, f"this reducer is done after round {result.rounds}; leave it out")
    save_folder(result, out)
    (out / "request.json").unlink(missing_ok=True)
    return result


def _by_round(files: Sequence[SiteFile]) -> dict[int, dict[str, SiteFile]]:
    by_round: dict[int, dict[str, SiteFile]] = {}
    for file in files:
        with file.trusting():
            earlier = by_round.setdefault(file.round, {}).setdefault(file.site, file)
        if earlier is not file:
            raise InputError(
                f"site {quoted(file.site)} is repeated in round {file.round}: {earlier.path} and {file.path}"
            )
    for number, sites in by_round.items():
        if strangers := [file for site, file in sites.items() if site not in by_round.get(0, ())]:
            raise InputError(
                f"the first summary of site {quoted(strangers[0].site)} is missing,"
                f" though {strangers[0].path} is its round {number}"
            )
        if absent := [quoted(site) for site in by_round[0] if site not in sites]:
            raise InputError(f"round {number} is missing the file of site {listed(absent)}; give all the files so far")
    return by_round


def _gathered(analysis: Analysis, files: dict[str, SiteFile]) -> Fits:
    names = sorted(files)
    first, summaries, seen = files[names[0]], [], dict[str, SiteFile]()
    with first.trusting(), analysis.blaming("mapper"):
        schema = Schema.from_json(first.content["schema"])
        layout = analysis.mapper.layout(schema)
    check_names(analysis, schema, layout)
    for file in (files[name] for name in names):
        with file.trusting():
            if odd := set(file.content["terms"]) ^ set(layout.terms):
                raise InputError(
                    f"{file.path} and {first.path} differ in the terms {listed(sorted(odd))};"
                    " list the predictors in the spec"
                )
            summaries.append(Codec(layout.terms).decode(Summary, file.content["summary"]))
            twin = seen.setdefault(digest(file.content["summary"]), file)
        if twin is not file and summaries[-1].local and summaries[-1].status == OK:
            raise InputError(f"{twin.path} and {file.path} summarise the same rows under two names; leave one out")
    return attrs.evolve(Fits.gather(analysis.mapper, schema, layout, names, summaries), at_sites=True)


def _answer(file: SiteFile, summary: SiteFile, asked: Question[Any], codec: Codec) -> Any:
    cls = type(asked)
    with file.trusting():
        if file.content["rows"] != summary.content["rows"]:
            raise InputError(
                f"{file.path} is from other rows than {summary.path}; the site's data must not change between rounds"
            )
        if file.question != cls.__name__ or not _stands_for(codec.decode(cls, file.content["request"]), asked):
            cause = "it is from another run, or the sites or the reducer have changed"
            raise InputError(f"{file.path} does not answer the request of round {file.round}: {cause}")
        if file.content["kind"] == "refusal":
            raise Refused(f"site {file.site} refuses round {file.round}: {file.content['cause']}")
        return codec.decode(answer_class(cls), file.content["evaluation"])


def _stands_for(sent: Question[Any], asked: Question[Any]) -> bool:
    """Another machine's arithmetic may differ in the last digits when the rounds are replayed."""
    if isinstance(sent, Request) and isinstance(asked, Request) and sent.variability:
        asked = attrs.evolve(asked, variability=True)  # An answer with V serves where none is needed.
    return difference(asked, sent, tolerance=1e-9) is None


def _refuse_leftovers(by_round: dict[int, dict[str, SiteFile]], reason: str) -> None:
    if by_round:
        file = next(iter(by_round[min(by_round)].values()))
        raise InputError(f"{file.path} is from round {file.round}, but {reason}")


def _request(fits: Fits, pending: Round, codec: Codec) -> Json:
    distinct = pending.distinct
    positions = {id(question): k for k, question in enumerate(distinct)}
    return {
        "terms": fits.whole.layout.terms,
        "sites": {site: positions[id(asked)] for site, asked in zip(fits.names, pending.questions, strict=True)},
        "question": pending.cls.__name__,
        "requests": [codec.encode(question) for question in distinct],
    }


def _reading(files: dict[str, SiteFile]) -> Reading:
    rows = {site: RowCounts(**files[site].content["rows"]) for site in sorted(files)}
    dropped = sum((Counter(own.dropped) for own in rows.values()), Counter[str]())
    return Reading(
        rows=RowCounts(sum(own.read for own in rows.values()), sum(own.used for own in rows.values()), dict(dropped)),
        simulated=any(file.content["simulated"] for file in files.values()),
        sources=[{"name": site, "rows": own.read} for site, own in rows.items()],
        notes=[f"Each site is one partition: {listed(rows)}."],
    )
