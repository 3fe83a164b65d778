"""How a site knows that its rows are still those that it summarised.

A hash of the rows could be searched for the cells that a summary suppresses. These hashes are only of the file's stamp,
and of numbers that are sent anyway.
"""

from typing import Any

from metafw.engine.likeness import difference
from metafw.engine.plan import Plan
from metafw.foundation.files import Json, plain
from metafw.sites.files import digest
from metafw.spec.model import block_of


def origin_of(plan: Plan) -> str | None:
    """None where the source cannot tell whether it has changed."""
    if plan.table.version is None:
        return None
    models = [one.model.name for one in plan.recipe.predictions.values()]
    return digest(plain([plan.table.version, block_of(plan.analysis.source), models]))[:16]


def gist_of(content: Json) -> str:
    """Another machine's last digits may differ, and the score at a site's own fit has no others."""
    summary = {key: own for key, own in content["summary"].items() if key != "local"}
    return digest(_rounded(plain({**content, "summary": summary})))[:16]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(own) for key, own in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return f"{value:.6e}" if isinstance(value, float) else value


def same_fit(ours: Json, sent: Json) -> bool:
    """For a summary that a release sent, with no witness."""
    fits = ([plain(own["summary"][key]) for key in ("n", "estimate")] for own in (ours, sent))
    return difference(*fits, tolerance=1e-7) is None


def changed(site: str) -> str:
    return (
        f"the rows of site {site} have changed since it sent its summary, or another site has sent one in its name."
        " Go on with the rows that it had then; new rows are a new study, in an empty folder"
    )
