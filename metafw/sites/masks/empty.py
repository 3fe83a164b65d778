"""A site that has no usable row for an analysis. It adds its counts to the census, and takes no further part.

Without those, the rows read in two analyses would differ by its own.
"""

import secrets

import attrs

from metafw.data.ingest import NoRows
from metafw.foundation.files import Json
from metafw.sites.masks.census import Census
from metafw.sites.masks.forms import blank_of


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
