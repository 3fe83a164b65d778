"""The study that a coordinator finds in its folder when it starts."""

import datetime
import uuid
from collections.abc import Sequence

from metafw.errors import InputError
from metafw.foundation.files import Json
from metafw.sites.box import STATUS, STUDY, Box, reply_name, request_name
from metafw.sites.files import ASKING, REPLYING, Damaged, Label, SiteFile


def study_in(box: Box, plan: Json) -> str:
    """The id of the study that is there, which must have this plan; or else a new one."""
    if (begun := _first_file(box)) and any(begun.content.get(key) != value for key, value in plan.items()):
        raise InputError(
            f"{box.shown()} holds a study with other sites, another reducer or another --leave-out; use an empty folder"
        )
    if (found := begun or _trace(box, plan["sites"])) is None:
        return uuid.uuid4().hex
    if found.label:
        box.say(_going_on(box, found.label))
    return str(found.content["study"])


def _first_file(box: Box) -> SiteFile | None:
    try:
        begun = box.get(STUDY, ("study",))
    except Damaged:
        (begun,) = box.wait("its own first file", {"the coordinator": STUDY}, ("study",), lambda: False).values()
    return begun and begun.following(box.spec)


def _trace(box: Box, sites: Sequence[str]) -> SiteFile | None:
    """A later file of a sealed study whose first was refused and removed.

    A stray file of an old study must not revive it. So the coordinator must have written it to this very folder, and a
    site's reply must agree with it.
    """
    if box.seal is None:
        return None
    own = box.whole(request_name(0), ASKING) or box.whole(STATUS, ("status",))
    if not (own and own.label and own.label.folder == box.place):
        return None
    replies = (box.whole(reply_name(site, "labels"), REPLYING) for site in sites)
    return own if any(reply and reply.content["study"] == own.content["study"] for reply in replies) else None


def _going_on(box: Box, label: Label) -> str:
    """No seal tells a copy of a whole study from the study itself, so the user is told which one this is."""
    when = datetime.datetime.fromtimestamp(label.time, datetime.UTC).isoformat(timespec="seconds")
    if label.folder == box.place:
        return f"Going on with the study of {when}."
    return (
        f"warning: {box.shown(label.name)} was written at {when} to another folder. Its study goes on, with the replies"
        " that the sites gave it. If you meant a new study, use an empty folder."
    )
