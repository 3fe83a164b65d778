"""`metafw reduce`: the coordinator's step where files are carried by hand. It goes through all the rounds so far."""

from collections.abc import Sequence
from pathlib import Path

from metafw.errors import InputError, listed, quoted
from metafw.foundation.files import check_folder
from metafw.results.result import Result, save_folder
from metafw.results.several import Results, save_several
from metafw.sites.files import ASKING, REPLYING, AnySpec, SiteFile, document_with, refuse_by_hand, write_document
from metafw.sites.study import Study


def reduce_sites(spec: AnySpec, paths: Sequence[Path], out: Path, *, leave_out: bool = False) -> Result | Results | int:
    """Write the result and return it; or write `request.json` and return the number of the round it asks for."""
    refuse_by_hand(spec)
    check_folder(out)
    by_round, number = _by_round([SiteFile.read(path, spec, REPLYING) for path in paths]), 0
    study = Study(spec, sorted(by_round[0]), agreeing=False, leave_out=leave_out)
    while study.asking:
        if number not in by_round:
            _refuse_leftovers(by_round, f"the files of round {number} are missing")
            write_document(out / "request.json", document_with(spec, ASKING, number, study.asking))
            return number
        if absent := [quoted(site) for site in study.asked if site not in by_round[number]]:
            raise InputError(f"round {number} is missing the file of site {listed(absent)}; give all the files so far")
        study.take(by_round.pop(number))
        number += 1
    outcome = study.outcome()
    _refuse_leftovers(by_round, f"this reducer is done after round {number - 1}; leave it out")
    save(outcome, out)
    (out / "request.json").unlink(missing_ok=True)
    return outcome


def save(outcome: Result | Results, folder: Path) -> None:
    if isinstance(outcome, Result):
        save_folder(outcome, folder)
    else:
        save_several(outcome, folder)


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
    return by_round


def _refuse_leftovers(by_round: dict[int, dict[str, SiteFile]], reason: str) -> None:
    if by_round:
        file = next(iter(by_round[min(by_round)].values()))
        raise InputError(f"{file.path} is from round {file.round}, but {reason}")
