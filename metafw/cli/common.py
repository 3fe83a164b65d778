"""What several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from metafw.cli.app import say

if TYPE_CHECKING:
    from metafw.results.result import Result
    from metafw.results.several import Results

PATH = click.Path(path_type=Path)
spec_argument = click.argument("spec", type=PATH)
set_option = click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key of the spec.")
data_option = click.option(
    "--data",
    multiple=True,
    metavar="PATH",
    help="Read this file, folder or glob instead of the spec's source.",
)
only_option = click.option(
    "--only",
    multiple=True,
    metavar="NAME,NAME",
    callback=lambda context, option, given: [name.strip() for names in given for name in names.split(",")],
    help="Of the spec's analyses, just these and those whose predictions they use.",
)
format_option = click.option(
    "--format", "form", type=click.Choice(["table", "json", "csv"]), default="table", help="What to print."
)


def show(result: Result | Results, form: str) -> None:
    from metafw.results import several, tables

    if form == "csv":
        click.echo(_csv_of(result), nl=False)
    else:
        click.echo(result.to_json() if form == "json" else result.summary() + "\n", nl=False)
    for line in several.warning_lines(result) if isinstance(result, several.Results) else tables.warning_lines(result):
        say(line)


def _csv_of(result: Result | Results) -> str:
    """The terms; or of one analysis that has none, its leading table."""
    from metafw.results import several, tables

    if isinstance(result, several.Results):
        return _terms_of_all(result)
    return tables.csv_of(result, "terms" if result.names else tables.leading(result) or "terms")


def _terms_of_all(results: Results) -> str:
    """One table, with every field that any analysis has."""
    import csv
    import io

    from metafw.results import tables

    readers = {name: csv.DictReader(io.StringIO(tables.csv_of(one, "terms"))) for name, one in results.items()}
    fields = dict.fromkeys(field for reader in readers.values() for field in reader.fieldnames or ())
    writer = csv.DictWriter(out := io.StringIO(), ["analysis", *fields], lineterminator="\n")
    writer.writeheader()
    writer.writerows({"analysis": name, **row} for name, reader in readers.items() for row in reader)
    return out.getvalue()
