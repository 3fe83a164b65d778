"""`metafw map`: one step of a site whose files are carried by hand."""

from pathlib import Path

from metafw.engine.analysis import check_names
from metafw.errors import InputError, quoted
from metafw.foundation.files import Json, check_folder
from metafw.sites.files import ASKING, REPLYING, AnySpec, SiteFile, document_with, refuse_by_hand, write_document
from metafw.sites.guards import MAX_ROUNDS, MIN_ROWS, Limits, Objection
from metafw.sites.ledger import Ledger, usual_path
from metafw.sites.responding import Responder, addressed
from metafw.spec.model import Analysis


def map_site(
    spec: AnySpec,
    site: str,
    out: Path,
    request: Path | None = None,
    min_rows: int = MIN_ROWS,
    *,
    strict: bool = False,
    tight: bool = False,
    max_rounds: int = MAX_ROUNDS,
    log: Path | None = None,
) -> list[str]:
    """Write the site's file, and return the warnings about its data, which stay at the site."""
    refuse_by_hand(spec)
    _check_arguments(site, out)
    asked = SiteFile.read(request, spec, ASKING) if request else None
    if asked and isinstance(spec, Analysis) and not addressed(asked, spec, site):
        raise InputError(f"{asked.path} is for other sites, not {quoted(site)}; check --name, or else send nothing")
    limits, strict = Limits(min_rows=min_rows, max_rounds=max_rounds, tight=tight), strict or tight
    ledger = Ledger(log or (usual_path(site) if strict else None))
    with Responder.opened(spec, site, limits=limits, ledger=ledger, strict=strict, agreeing=False) as own:
        parts = own.reply(addressed(asked, spec, site) if asked else own.beginning)
        document = document_with(spec, REPLYING, asked.round if asked else 0, parts, site=site)
        refusal = out.with_stem(f"{out.stem}-refusal")
        if asked is None:
            own.require_some()
            for one in own.sites.values():
                check_names(one.analysis, one.stages.view.catalogue.schema, one.stages.view.catalogue.layout)
        elif isinstance(spec, Analysis) and (advice := _instead(own, refusal)):
            _send(refusal, document, ledger)
            raise InputError(advice)
        _send(out, document, ledger)
        refusal.unlink(missing_ok=True)
        return own.warnings


def _instead(own: Responder, refusal: Path) -> str | None:
    """What to do if a lone analysis has no answer to the request."""
    for objection, following in own.refused.values():
        return f"{objection}. Send {refusal} instead, and {following}"
    for error in own.declined.values():
        if not isinstance(error, Objection):
            raise error
        return f"{error}. Or send {refusal} instead, and the coordinator will keep a fit that is finished"
    return None


def _send(path: Path, document: Json, ledger: Ledger) -> None:
    ledger.record(document, study=None)
    write_document(path, document)


def _check_arguments(site: str, out: Path) -> None:
    if not site.strip():
        raise InputError("--name is empty; give the site a name")
    check_folder(out.parent)
    if out.is_file():
        with out.open("rb") as file:
            if file.read(1) not in (b"", b"{"):
                raise InputError(f"{out} exists and is not a site's file, so it is not overwritten; name another")
