"""What the coordinator tells the sites of a study that has stopped short.

Each start after an ending is a new attempt, and an ending or a refusal holds only for its own. So the parties may be
started again in any order.
"""

from typing import Literal, get_args

import attrs

from metafw.foundation.files import Json
from metafw.sites.box import STATUS, Box
from metafw.sites.files import SiteFile, document_of

State = Literal["running", "paused", "ended"]

RESTARTING = (
    "Once that is settled, start every party again, in any order. If it takes another model, or other rows than a site"
    " has already summarised, all must use an empty folder"
)


@attrs.frozen
class Status:
    attempt: int = 1
    state: State = "running"
    cause: str = ""
    file: SiteFile | None = None

    @classmethod
    def of(cls, box: Box) -> "Status":
        if (file := box.whole(STATUS, ("status",))) is None:
            return cls()
        with file.trusting():
            state = get_args(State)[get_args(State).index(file.content["state"])]
            return cls(int(file.content["attempt"]), state, str(file.content["cause"]), file)

    def tell(self, box: Box, result: Json | None = None) -> None:
        if box.seal:
            # A forged status is not overwritten, so that every party names it.
            Status.of(box)
        content = {"attempt": self.attempt, "state": self.state, "cause": self.cause, "result": result}
        box.put(STATUS, document_of(box.spec, "status", 0, {**content, "study": box.study}))
