"""The commands for writing and running a spec."""

import sys
from pathlib import Path

import click

from metafw.cli.app import cli, say, status_of
from metafw.cli.common import PATH, data_option, format_option, only_option, set_option, show, spec_argument


@cli.command(
    epilog="""\b
Examples:
  metafw run specs/expedia.yaml
  metafw run specs/expedia.yaml --data train.csv --set mapper.order=4
  metafw run specs/flights.yaml --out results --resume
  metafw run paper.yaml --only main,young --set analyses.main.mapper.ties=breslow"""
)
@spec_argument
@data_option
@set_option
@only_option
@click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    help="Write result.json, report.html and the tables as CSV here.",
)
@click.option("--resume", is_flag=True, help="Continue the run that was interrupted in --out.")
@format_option
@click.option("--quiet", "-q", is_flag=True, help="Show no progress. Warnings are always shown.")
def run(
    spec: Path,
    data: tuple[str, ...],
    settings: tuple[str, ...],
    only: list[str],
    out: Path | None,
    resume: bool,
    form: str,
    quiet: bool,
) -> int:
    """Run the analysis, or the analyses, that SPEC describes."""
    from metafw.spec.loading import load_any

    loaded = load_any(spec, settings, data)
    from metafw.engine.run import run_loaded

    result, errors = run_loaded(loaded, None, out, only=only, resume=resume, progress=sys.stderr.isatty() and not quiet)
    show(result, form)
    if out and not quiet:
        say(f"Wrote {out / 'report.html'} and the tables beside it.")
    return min(map(status_of, errors), default=0)


@cli.command(epilog="Example: metafw check specs/expedia.yaml --data train.csv")
@spec_argument
@data_option
@set_option
@only_option
def check(spec: Path, data: tuple[str, ...], settings: tuple[str, ...], only: list[str]) -> None:
    """Check SPEC against its data's first rows, and show the plan."""
    from metafw.cli.checking import plan_lines
    from metafw.spec.loading import load_any

    loaded = load_any(spec, settings, data)
    if loaded.masked:
        from metafw.sites.masks.admitting import admit

        admit(load_any(spec, settings, data, at_sites=True))
    click.echo("\n".join(plan_lines(loaded, only)))


@cli.command(epilog="Example: metafw init data.csv --response price > spec.yaml")
@click.argument("data")
@click.option("--response", metavar="COLUMN", help="The column to explain. Default: a guess.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="source.KEY=VALUE",
    help="A reading option, such as source.decimal=,",
)
def init(data: str, response: str | None, settings: tuple[str, ...]) -> None:
    """Print a commented starter spec for the file DATA."""
    from metafw.cli.starter import starter_spec

    click.echo(starter_spec(data, response, settings), nl=False)


@cli.command(epilog="\b\nExamples:\n  metafw plugins reducer\n  metafw plugins cox")
@click.argument("kind", required=False)
def plugins(kind: str | None) -> None:
    """List the installed plugins; with KIND (a role or a name), their options."""
    from metafw.cli.listing import plugin_lines, registry_faults

    click.echo("\n".join(plugin_lines(kind)))
    for fault in registry_faults():
        say(f"warning: {fault}")


@cli.command(epilog="Example: metafw schema > metafw.schema.json")
def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    import json

    from metafw.spec.json_schema import spec_schema

    click.echo(json.dumps(spec_schema(), indent=1, ensure_ascii=False))


@cli.command(epilog="Example: metafw simulate expedia --rows 9917530 --out train.csv")
@click.argument("dataset")
@click.option("--rows", metavar="N", help="How many rows. Default: the design's own size.")
@click.option("--seed", default="0", metavar="N", help="Another seed gives other rows.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="One of the design's own settings.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="A .csv, .csv.gz, .parquet or .arrow file.")
def simulate(dataset: str, rows: str | None, seed: str, settings: tuple[str, ...], out: Path) -> None:
    """Write a simulated table. `metafw plugins simulate` names the datasets."""
    from metafw.cli.exporting import export_simulation

    pairs = dict(setting.partition("=")[::2] for setting in settings)
    written = export_simulation({"dataset": dataset, "rows": rows, "seed": seed, "settings": pairs}, out)
    say(f"Wrote {written:,} simulated rows to {out}.")


@cli.command(epilog="Example: metafw examples specs && metafw run specs/flights.yaml")
@click.argument("folder", type=PATH, default="specs")
def examples(folder: Path) -> None:
    """Copy the example specs and their data to FOLDER."""
    from metafw.cli.exporting import copy_examples

    say(f"Copied {copy_examples(folder)} files to {folder}.")
