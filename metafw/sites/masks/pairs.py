"""Masks that cancel (Bonawitz et al. 2017, without the recovery of dropouts).

Each pair of sites draws one stream from a key that only they have. One adds it to its answer, and one subtracts it.
"""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs

from metafw.engine.likeness import difference
from metafw.errors import Refused, listed
from metafw.foundation.files import Json
from metafw.sites.files import MixUp, SiteFile, digest
from metafw.sites.keys import PrivateKey, PublicKey, stream
from metafw.sites.masks import ring
from metafw.sites.masks.forms import blank_of, put_together, taken_apart

T = TypeVar("T")


@attrs.frozen(kw_only=True)
class Masker:
    """A site, its `key`, and the public keys of all. One that rehearses alone needs neither."""

    site: str
    key: PrivateKey | None
    keys: Mapping[str, str]

    def masked(self, answer: Any, sites: Sequence[str], occasion: Json, secret: bytes) -> Json:
        """The `occasion` must be alike at all these sites, and must never come again with another answer.

        The `secret` is this site's alone; see `ring.packed`.
        """
        form, arrays = taken_apart(answer)
        own, context = ring.packed(arrays, secret), digest([occasion, form, sites]).encode()
        masks = {other: self._mask(other, context, len(own)) for other in sites if other != self.site}
        plus, minus = ([masks[other] for other in masks if (other > self.site) == side] for side in (True, False))
        return {"form": form, "masked": base64.b64encode(ring.added([own, *plus], minus)).decode()}

    def _mask(self, other: str, context: bytes, size: int) -> bytes:
        assert self.key is not None
        return stream(self.key.shared_with(PublicKey.parse(self.keys[other]), context), size)


def total_of(cls: type[T], replies: Mapping[str, SiteFile]) -> T:
    """Answers of unlike forms have unlike masks, so nothing is learnt from them. A solver may then try elsewhere."""
    first, each = next(iter(replies.values())), []
    for site, file in replies.items():
        with file.trusting():
            if (place := difference(first.content["form"], file.content["form"], tolerance=0)) is not None:
                raise Refused(
                    f"the answers of sites {first.site} and {site} differ in the form of {cls.__name__}{place}, so they"
                    " have no total; the model is not defined at one of them, or its plugin sends a field only at times"
                )
            each.append(base64.b64decode(file.content["masked"]))
    with first.trusting():
        blank = blank_of(cls, first.content["form"])
    try:
        sums = ring.unpacked(ring.added(each), taken_apart(blank)[1], len(each))
        return put_together(blank, iter(list(sums)), len(each))
    except ring.Uncancelled:
        raise MixUp(
            f"the masks of round {first.round} do not cancel, so {listed(replies)} have not answered one request;"
            " see that all have one version of metafw, and start again in an empty folder"
        ) from None
