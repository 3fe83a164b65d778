"""The commands of a multi-site study."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from metafw.cli.app import cli, say
from metafw.cli.common import PATH, data_option, format_option, set_option, show, spec_argument

if TYPE_CHECKING:
    from metafw.results.result import Result
    from metafw.results.several import Results
    from metafw.sites.box import Box
    from metafw.sites.files import AnySpec

name_option = click.option("--name", required=True, metavar="SITE", help="This site's name, the same in every round.")
min_rows_option = click.option(
    "--min-rows", type=click.IntRange(0), default=5, show_default=True, help="Send no sum that rests on fewer rows."
)
max_rounds_option = click.option(
    "--max-rounds", type=click.IntRange(0), default=100, show_default=True, help="Answer no more requests than this."
)
tight_option = click.option(
    "--tight",
    is_flag=True,
    help="Also refuse a small cell of a predictor with the outcome, rows that differ by a few from those of a logged"
    " reply, and plugins that do not declare what they send.",
)
log_option = click.option(
    "--log", type=PATH, metavar="FILE", help="The site's private log of all that it sent. Default: SITE-sent.jsonl."
)
folder_option = click.option("--folder", required=True, metavar="BOX", help="A folder or URL that all parties reach.")
timeout_option = click.option(
    "--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Give up on a wait that lasts this long."
)
leave_out_option = click.option(
    "--leave-out", is_flag=True, help="Let an analysis go on without the sites that decline it."
)
key_option = click.option(
    "--key", type=PATH, metavar="FILE", help="This party's private key, if the spec has a consortium."
)


def _spec_of(spec: Path, settings: tuple[str, ...], data: tuple[str, ...] = ()) -> AnySpec:
    from metafw.spec.loading import load_any

    return load_any(spec, settings, data, at_sites=True)


def _box_of(
    spec: AnySpec, folder: str, key: Path | None, timeout: float | None, private: Mapping[str, Path | str | None]
) -> Box:
    """`private` has the paths, by what they are, that a consortium's folder must not hold."""
    from metafw.sites.box import Box
    from metafw.sites.keys import PrivateKey

    box = Box(address=folder, spec=spec, timeout=timeout, say=say, key=PrivateKey.read(key) if key else None)
    for what, path in {"the private key": key, **private}.items():
        if path:
            box.keep_out(what, path)
    return box


def _shown(outcome: Result | Results, form: str) -> int:
    """The exit status."""
    from metafw.results.several import Results

    show(outcome, form)
    return 2 if isinstance(outcome, Results) and outcome.failures else 0


@cli.command("key", epilog="Example: metafw key north.key")
@click.argument("file", type=PATH)
@click.option("--show", "existing", is_flag=True, help="Print the public key of an existing FILE again.")
def key_(file: Path, existing: bool) -> None:
    """Write a private key to FILE, and print its public key."""
    from metafw.sites.keys import PrivateKey

    key = PrivateKey.read(file) if existing else PrivateKey.generate()
    if not existing:
        key.write(file)
        say(f"Wrote {file}. Keep it to yourself, and give the others this public key for the spec's consortium:")
    click.echo(str(key.public))


@cli.command(epilog="Example: metafw coordinate study.yaml --sites north,south,west --folder box --out results")
@spec_argument
@click.option("--sites", metavar="A,B,C", help="The sites' names, unless the spec has a consortium.")
@folder_option
@key_option
@click.option("--out", type=PATH, required=True, metavar="DIR", help="Where to write the result.")
@leave_out_option
@timeout_option
@set_option
@format_option
def coordinate(
    spec: Path,
    sites: str | None,
    folder: str,
    key: Path | None,
    out: Path,
    leave_out: bool,
    timeout: float | None,
    settings: tuple[str, ...],
    form: str,
) -> int:
    """Run a study across sites: ask, wait, and write the result."""
    from metafw.sites.coordinating import Coordinator

    box = _box_of(_spec_of(spec, settings), folder, key, timeout, {"the spec": spec, "--out": out})
    if sites is not None:
        names = [site.strip() for site in sites.split(",")]
    elif box.spec.consortium:
        names = list(box.spec.consortium.sites)
    else:
        raise click.UsageError("Missing option '--sites'.")
    return _shown(Coordinator(box, names, leave_out).run(out), form)


@cli.command(epilog="Example: metafw site study.yaml --data ours.csv --name north --folder box --review")
@spec_argument
@data_option
@click.option("--name", metavar="SITE", help="This site's name, the same in every round.")
@click.option("--folder", metavar="BOX", help="A folder or URL that all parties reach.")
@key_option
@click.option("--out", type=PATH, metavar="DIR", help="Where to write the study's result.")
@click.option("--sheet", is_flag=True, help="Print what the whole plan would reveal of these rows, and send nothing.")
@click.option(
    "--review",
    is_flag=True,
    help="Ask before sending: once, for the sheet, with --sheet or several analyses; otherwise for each reply.",
)
@timeout_option
@tight_option
@min_rows_option
@max_rounds_option
@log_option
@set_option
def site(
    spec: Path,
    data: tuple[str, ...],
    name: str | None,
    folder: str | None,
    key: Path | None,
    out: Path | None,
    sheet: bool,
    review: bool,
    timeout: float | None,
    tight: bool,
    min_rows: int,
    max_rounds: int,
    log: Path | None,
    settings: tuple[str, ...],
) -> None:
    """At a site: answer the coordinator's requests until there is a result."""
    from metafw.sites.guards import Limits
    from metafw.sites.ledger import Ledger, usual_path
    from metafw.sites.serving import Server
    from metafw.sites.sheet import Sheet
    from metafw.spec.model import Analyses

    limits, log = (
        Limits(min_rows=min_rows, max_rounds=max_rounds, tight=tight),
        log or (usual_path(name) if name else None),
    )
    if sheet and not review:
        click.echo(str(Sheet.rehearsed(_spec_of(spec, settings, data), name or "ours", limits, log)))
        return
    if name is None or folder is None:
        raise click.UsageError(f"Missing option '{'--name' if name is None else '--folder'}'.")
    box = _box_of(
        _spec_of(spec, settings, data), folder, key, timeout, {"the spec": spec, "the log": log, "--out": out}
    )
    for path in data:
        box.keep_out("--data", path)
    if box.seal:
        box.seal.require_role(name)
    ledger = Ledger(log)
    approve, once = _approved if review else None, review and (sheet or isinstance(box.spec, Analyses))
    Server(
        box=box,
        name=name,
        limits=limits,
        ledger=ledger,
        approve=approve,
        approve_plan=_plan_approved if once else None,
        out=out,
    ).run()
    say(f"The study is finished. {ledger.path} lists all that this site sent.")


def _approved(reply: str) -> bool:
    return _answer(reply, "Send it? [y/N]") in ("y", "yes")


def _plan_approved(sheet: str) -> bool | None:
    answer = _answer(sheet, "Send all this? [y/N, or e to be asked about each reply]")
    return None if answer in ("e", "each") else answer in ("y", "yes")


def _answer(text: str, question: str) -> str:
    say(text)
    click.echo(f"{question} ", nl=False, err=True)
    return sys.stdin.readline().strip().lower()


@cli.command(
    "map",
    epilog="""\b
Examples:
  metafw map study.yaml --data ours.csv --name north --out north-0.json
  metafw map study.yaml --data ours.csv --name north --out north-1.json \\
      --request request.json""",
)
@spec_argument
@data_option
@name_option
@click.option("--out", type=PATH, required=True, metavar="FILE", help="The file to send to the coordinator.")
@click.option("--request", type=PATH, metavar="FILE", help="The coordinator's request for another round.")
@click.option("--strict", is_flag=True, help="Refuse all that `metafw site` does, where otherwise there is a warning.")
@tight_option
@min_rows_option
@max_rounds_option
@log_option
@set_option
def map_(
    spec: Path,
    data: tuple[str, ...],
    name: str,
    out: Path,
    request: Path | None,
    strict: bool,
    tight: bool,
    min_rows: int,
    max_rounds: int,
    log: Path | None,
    settings: tuple[str, ...],
) -> None:
    """At a site, by hand: summarise its rows, or answer a request."""
    from metafw.sites.by_hand import map_site

    loaded = _spec_of(spec, settings, data)
    warnings = map_site(
        loaded, name, out, request, min_rows, strict=strict, tight=tight, max_rounds=max_rounds, log=log
    )
    for warning in warnings:
        say(f"warning: {warning}")
    say(f"Wrote {out}. It holds sums and no rows; read it before you send it.")


@cli.command(epilog="Example: metafw reduce study.yaml inbox/*.json --out results")
@spec_argument
@click.argument("files", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, required=True, metavar="DIR", help="Where to write the result, or request.json.")
@leave_out_option
@set_option
@format_option
def reduce(
    spec: Path, files: tuple[Path, ...], out: Path, leave_out: bool, settings: tuple[str, ...], form: str
) -> int:
    """By hand: combine all the sites' FILES so far, in any order."""
    from metafw.sites.coordinator import reduce_sites

    outcome = reduce_sites(_spec_of(spec, settings), files, out, leave_out=leave_out)
    if isinstance(outcome, int):
        say(f"Round {outcome} is needed: send {out / 'request.json'} to the sites, for `metafw map --request`.")
        return 0
    return _shown(outcome, form)
