"""Results that reach a site from the coordinator: the study's own, and the models that the site predicts from."""

from pathlib import Path

import attrs

from metafw.foundation.files import Json, checked_format
from metafw.results.opening import from_document
from metafw.results.partitioned import NAMING_COLUMN
from metafw.results.result import Result
from metafw.results.several import Results
from metafw.sites.files import AnySpec, MixUp, SiteFile, as_several
from metafw.spec.model import Analysis


def model_in(asked: SiteFile, analysis: Analysis, name: str, site: str) -> Result:
    """Only its numbers are the coordinator's. Its formula and its SQL are the site's own."""
    if not isinstance(result := _opened(asked, asked.content["models"][name]), Result):
        raise MixUp(f"{asked.path} has no model for {name}; have it sent again")
    spec = analysis.to_mapping()
    if "specific" in result.model:
        spec["source"]["derive"] = {**spec["source"]["derive"], NAMING_COLUMN: f"'{_escaped(site)}'"}
    return attrs.evolve(result, spec=spec)


def _escaped(text: str) -> str:
    return text.replace("'", "''")


def outcome_in(file: SiteFile, spec: AnySpec) -> Result | Results | None:
    """Its analyses and tables become the names of files at the site, so they must be plain."""
    if not file.content.get("result"):
        return None
    outcome = _opened(file, file.content["result"])
    results = outcome if isinstance(outcome, Results) else dict.fromkeys(as_several(spec).members, outcome)
    tables = [table for result in results.values() for table in result.tables]
    if results.keys() - as_several(spec).members.keys() or not all(map(str.isidentifier, tables)):
        raise MixUp(f"{file.path} has a result that is not of this spec; have it sent again")
    return outcome


def _opened(file: SiteFile, document: Json) -> Result | Results:
    return from_document(Path(file.path), checked_format(document, file.path))
