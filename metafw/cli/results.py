"""The commands that work on stored results."""

from pathlib import Path

import click

from metafw.cli.app import cli, say
from metafw.cli.common import PATH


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
    from metafw.results.prediction import Predictor
    from metafw.results.result import load

    with suspected(stored := load(result)):
        predictor = Predictor.of(stored, scale, None if times is None else times.split(","), interval)
        say(f"Wrote {write_predictions(predictor, data, settings, keep, out):,} rows to {out}.")


@cli.command(epilog="Example: metafw compare small large --format latex > table.tex")
@click.argument("results", type=PATH, nargs=-1, required=True)
@click.option("--name", "names", multiple=True, help="A heading for each result in turn. Default: its path's name.")
@click.option(
    "--format", "form", type=click.Choice(["table", "csv", "markdown", "latex"]), default="table", help="What to print."
)
def compare(results: tuple[Path, ...], names: tuple[str, ...], form: str) -> None:
    """Show stored RESULTS side by side, and test each against the one before."""
    from metafw.results.comparison import compare as side_by_side

    comparison = side_by_side(*results, names=names or None)
    forms = {"csv": comparison.to_csv, "markdown": comparison.to_markdown, "latex": comparison.to_latex}
    click.echo(forms.get(form, comparison.summary)().rstrip("\n"))
    # A CSV file has no place for sentences.
    for note in comparison.notes if form == "csv" else ():
        say(note)
