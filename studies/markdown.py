"""A table as Markdown."""

from studies.journal import Journal
from studies.study import Row, Table, stack


def render(table: Table, journal: Journal) -> str:
    columns = [*table.columns, "replications"]
    rows: list[Row] = [columns, ["---"] * len(columns)]
    missing = []
    for setting in table.settings:
        if records := journal.records(setting):
            rows += [[*row, str(len(records))] for row in setting.report(stack(records))]
        else:
            missing.append(f"`{setting.name}`")
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    not_run = [f"Not run: {', '.join(missing)}."] if missing else []
    return "\n\n".join([f"### {table.title}", table.legend, body, *not_run]) + "\n"
