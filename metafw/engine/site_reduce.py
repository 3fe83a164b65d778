"""The coordinator's part: replay the reducer over the files so far, and ask for the next round or finish."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.summary import OK, Evaluation, Request, Summary
from metafw.engine.assemble import Reading, assemble, check_tests
from metafw.engine.codec import Codec
from metafw.engine.rounds import drive
from metafw.engine.run import without_source
from metafw.engine.site_files import SiteFile, digest, write_site_file
from metafw.errors import InputError, listed, quoted
from metafw.files import check_folder
from metafw.results.parts import Rows
from metafw.results.result import Result, save_folder
from metafw.spec.model import Analysis


@attrs.define
class AnotherRound(Exception):
    number: int
    requests: Sequence[Request]


def reduce_sites(analysis: Analysis, paths: Sequence[Path], out: Path) -> Result | int:
    """Write the result and return it; or write `request.json` and return the number of the round it asks for."""
    check_folder(out)
    by_round = _by_round([SiteFile.read(path, analysis, ("summary", "evaluation")) for path in paths])
    summaries = by_round.pop(0)
    fits = _gathered(analysis, summaries)
    codec = Codec(fits.layout.terms)

    def answer(number: int, requests: Sequence[Request]) -> list[Evaluation]:
        if number not in by_round:
            raise AnotherRound(number, requests)
        files = by_round.pop(number)
        return [
            _evaluation(files[site], summaries[site], asked, codec)
            for site, asked in zip(fits.names, requests, strict=True)
        ]

    try:
        with analysis.blaming("mapper"):
            estimate, rounds = drive(analysis.reducer, fits, answer)
    except AnotherRound as pending:
        _refuse_leftovers(by_round, f"the files of round {pending.number} are missing")
        _write_request(out / "request.json", analysis, fits, pending, codec)
        return pending.number
    _refuse_leftovers(by_round, f"this reducer is done after round {rounds}; leave it out")
    result = without_source(assemble(analysis, fits, estimate, rounds, _reading(summaries)))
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
    check_tests(analysis, layout.terms)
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
    return Fits.gather(analysis.mapper, schema, layout, names, summaries)


def _evaluation(file: SiteFile, summary: SiteFile, asked: Request, codec: Codec) -> Evaluation:
    with file.trusting():
        if file.content["rows"] != summary.content["rows"]:
            raise InputError(
                f"{file.path} is from other rows than {summary.path}; the site's data must not change between rounds"
            )
        if not _answers(codec.decode(Request, file.content["request"]), asked):
            cause = "it is from another run, or the sites or the reducer have changed"
            raise InputError(f"{file.path} does not answer the request of round {file.round}: {cause}")
        return codec.decode(Evaluation, file.content["evaluation"])


def _answers(answered: Request, asked: Request) -> bool:
    """Another machine's arithmetic may differ in the last digits when the rounds are replayed."""
    if asked.variability > answered.variability or asked.nuisance.keys() != answered.nuisance.keys():
        return False
    spread = asked.basis.scale
    pairs = [
        (asked.theta, answered.theta),
        (asked.basis.centre / spread, answered.basis.centre / spread),
        (np.ones(len(spread)), answered.basis.scale / spread),
        *((values, answered.nuisance[name]) for name, values in asked.nuisance.items()),
    ]
    return all(
        np.shape(ours) == np.shape(theirs)
        and np.allclose(ours, theirs, 0, 1e-9 * np.abs(np.nan_to_num(ours)).max(initial=1e-3), equal_nan=True)
        for ours, theirs in pairs
    )


def _refuse_leftovers(by_round: dict[int, dict[str, SiteFile]], reason: str) -> None:
    if by_round:
        file = next(iter(by_round[min(by_round)].values()))
        raise InputError(f"{file.path} is from round {file.round}, but {reason}")


def _write_request(path: Path, analysis: Analysis, fits: Fits, pending: AnotherRound, codec: Codec) -> None:
    distinct = list(dict.fromkeys(pending.requests))
    sites = {site: distinct.index(request) for site, request in zip(fits.names, pending.requests, strict=True)}
    content = {
        "terms": fits.layout.terms,
        "sites": sites,
        "requests": [codec.encode(request) for request in distinct],
    }
    write_site_file(path, analysis, "request", pending.number, content)


def _reading(files: dict[str, SiteFile]) -> Reading:
    rows = {site: Rows(**files[site].content["rows"]) for site in sorted(files)}
    dropped = sum((Counter(own.dropped) for own in rows.values()), Counter[str]())
    return Reading(
        rows=Rows(sum(own.read for own in rows.values()), sum(own.used for own in rows.values()), dict(dropped)),
        simulated=any(file.content["simulated"] for file in files.values()),
        sources=[{"name": site, "rows": own.read} for site, own in rows.items()],
        notes=[f"Each site is one partition: {listed(rows)}."],
    )
