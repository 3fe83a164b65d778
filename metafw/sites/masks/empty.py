"""A site that has no usable row for an analysis. It adds its counts to the census, consents, and takes no further part.

Without those counts, the rows read in two analyses would differ by its own.
"""

import secrets
from typing import Any

import attrs
import numpy as np

from metafw.contracts.exposure import Over
from metafw.contracts.statistic import statistic, summed
from metafw.data.ingest import NoRows
from metafw.foundation.files import Json
from metafw.sites.masks.census import Census, OfSite
from metafw.sites.masks.forms import blank_of


@statistic
class Consents:
    sites: int = summed(Over("no row", "that the analysis may go on without the sites that have no row for it"))


@attrs.frozen
class Consent(OfSite[Consents]):
    """Once the census is known. A site that does not consent declines the analysis."""

    def answer(self, mapper: Any, data: Any) -> Consents:
        return Consents(1)


def gives_away(own: Census, *, among: Census, without: Census, least: int) -> bool:
    """Whether the other sites have nearly the same rows in an analysis with this site's `own`, and one `without`.

    No count can then differ by much, in any column that both have.
    """
    gaps = [among.n - own.n - without.n]
    for ours, every, others in ((own.levels, among.levels, without.levels), (own.bits, among.bits, without.bits)):
        shared = (name for name in ours if name in others and len(ours[name]) == len(others[name]))
        gaps += [np.abs(every[name] - ours[name] - others[name]).max() for name in shared]
    return bool(np.abs(gaps).max() < least)


@attrs.frozen
class EmptySite:
    rows: NoRows

    @property
    def stamp(self) -> Json:
        """It changes with the counts."""
        return {"read": self.rows.read, "dropped": dict(self.rows.dropped)}

    def opening(self) -> Json:
        return {"empty": True, "nonce": secrets.token_hex(16)}

    def census(self, form: Json) -> Census:
        """In the form that the other sites give."""
        blank = blank_of(Census, form)
        return attrs.evolve(blank, read=self.rows.read, dropped={**blank.dropped, **self.rows.dropped})
