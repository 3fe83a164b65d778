"""The commands that work on stored results."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from metafw.cli.app import cli, say
from metafw.cli.common import PATH

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from metafw.results.comparing.table import Comparison
    from metafw.results.sheet import Sheet


@cli.command(
    epilog="""\b
Examples:
  metafw predict results --data new.csv --out scored.csv --keep id
  metafw predict results --data new.csv --out scored.parquet --interval
  metafw predict cox-results --data new.csv --out risk.csv --times 365,730"""
)
@click.argument("result", type=PATH)
@click.option("--data", multiple=True, required=True, metavar="PATH", help="A file, folder or glob with the new rows.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="A .csv, .csv.gz, .parquet or .arrow file.")
@click.option("--keep", multiple=True, metavar="COLUMN", help="Copy this column of the data, such as an id.")
@click.option("--scale", type=click.Choice(["response", "link"]), default="response", help="Default: response.")
@click.option(
    "--interval",
    type=click.Choice(["confidence", "prediction"]),
    is_flag=False,
    flag_value="confidence",
    help="Add low and high: for the mean (the default), or for a new row of a linear model.",
)
@click.option("--times", metavar="T,T", help="For a Cox model: survival probabilities at these times.")
@click.option("--set", "settings", multiple=True, metavar="source.KEY=VALUE", help="A reading option.")
def predict(
    result: Path,
    data: tuple[str, ...],
    out: Path,
    keep: tuple[str, ...],
    scale: str,
    interval: str | None,
    times: str | None,
    settings: tuple[str, ...],
) -> None:
    """Write the stored RESULT's prediction for each row of a file."""
    from metafw.cli.predicting import write_predictions
    from metafw.results.damage import suspected
    from metafw.results.opening import load_one
    from metafw.results.prediction import Predictor

    with suspected(stored := load_one(result)):
        predictor = Predictor.of(stored, scale, None if times is None else times.split(","), interval)
        say(f"Wrote {write_predictions(predictor, data, settings, keep, out):,} rows to {out}.")


_format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "markdown", "latex", "html"]),
    default="table",
    help="What to print.",
)
_label_option = click.option(
    "--label",
    "labels",
    nargs=2,
    multiple=True,
    metavar="NAME TEXT",
    help="Other words for a term, variable or heading.",
)


@cli.command(
    epilog="""\b
Examples:
  metafw compare small large --format latex > table.tex
  metafw compare results --ratios --term treated --label treated Surgery
  metafw compare results/main results/young --term treated --plot forest.pdf"""
)
@click.argument("results", type=PATH, nargs=-1, required=True)
@click.option("--name", "names", multiple=True, help="A heading for each result in turn. Default: its path's name.")
@click.option("--ratios", is_flag=True, help="Show odds, rate or hazard ratios with their intervals.")
@click.option("--intervals", is_flag=True, help="Show intervals in the place of standard errors.")
@click.option("--p-values", is_flag=True, help="Add a column of p-values for each result.")
@click.option("--term", "terms", multiple=True, metavar="NAME", help="Show only these terms or variables, in order.")
@click.option("--measure", "measures", multiple=True, metavar="NAME", help="Show only these below: rows, events, aic…")
@_label_option
@click.option("--decimals", type=int, metavar="N", help="Round every estimate so. Default: by its precision.")
@click.option("--plot", type=PATH, metavar="FILE", help="Also draw the terms as a forest plot: .pdf, .svg or .png.")
@_format_option
def compare(
    results: tuple[Path, ...], labels: tuple[tuple[str, str], ...], plot: Path | None, form: str, **choices: Any
) -> None:
    """Show stored RESULTS side by side, and test each against the one before.

    A folder of several analyses stands for its regressions, and FOLDER/NAME for one.
    """
    from metafw.results.comparison import compare as side_by_side

    given = {key: value for key, value in choices.items() if value != ()}
    comparison = side_by_side(*results, labels=dict(labels), **given)
    if plot:
        _save(comparison.plot(given.get("terms")), plot)
    _print(comparison, comparison.sheet.remarks, form)


@cli.command(epilog="Example: metafw table results/table1 --label age 'Age, years' --format latex > table1.tex")
@click.argument("result", type=PATH)
@click.argument("name", required=False)
@_label_option
@_format_option
def table(result: Path, name: str | None, labels: tuple[tuple[str, str], ...], form: str) -> None:
    """Print a stored RESULT's leading table, or the one of this NAME, for a paper."""
    from metafw.results.opening import load_one

    sheet = load_one(result).table(name, labels=dict(labels))
    _print(sheet, sheet.remarks, form)


@cli.command(epilog="Example: metafw plot results/curves --out figure1.pdf")
@click.argument("result", type=PATH)
@click.argument("kind", required=False)
@click.option("--term", metavar="NAME", help="Draw this term only.")
@click.option("--out", type=PATH, required=True, metavar="FILE", help="A .pdf, .svg or .png file.")
def plot(result: Path, kind: str | None, term: str | None, out: Path) -> None:
    """Write a stored RESULT's leading figure, or the one of this KIND, to a file."""
    from metafw.results.opening import load_one

    _save(load_one(result).plot(kind, term), out)


def _print(table: Comparison | Sheet, remarks: Sequence[str], form: str) -> None:
    """The remarks are for the author, so they stay out of a file that the table is sent to."""
    click.echo(table.summary(remarks=False) if form == "table" else getattr(table, f"to_{form}")().rstrip("\n"))
    for remark in remarks:
        say(remark)


def _save(figure: Figure, path: Path) -> None:
    from metafw.canvas import save

    save(figure, path)
    say(f"Wrote {path}.")
