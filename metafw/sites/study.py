"""All analyses at the coordinator. They share each exchange, and one that fails leaves the others to finish.

It reads and writes nothing: the same replies always lead to the same requests.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from metafw.engine.predicting import Models
from metafw.engine.several import as_ours, joined
from metafw.engine.visits import unless_interrupted
from metafw.errors import InputError, MetafwError, Refused
from metafw.foundation.files import Json
from metafw.results.result import Result
from metafw.results.several import Results
from metafw.sites.conversation import Awaiting, Conversation, Replies
from metafw.sites.files import AnySpec, MixUp, as_several
from metafw.sites.foresight import BadName
from metafw.sites.masks.admitting import admit
from metafw.sites.masks.conversation import Masked
from metafw.sites.unmasked import Unmasked
from metafw.spec.model import Analysis


class Study:
    """`asking` has each analysis's part of the next request. The study is over when it is empty."""

    def __init__(self, spec: AnySpec, sites: Sequence[str], *, agreeing: bool, leave_out: bool) -> None:
        admit(spec, leave_out=leave_out)
        self._spec, self._members = spec, as_several(spec).members
        self.asking: dict[str, Json] = {}
        self.results: dict[str, Result] = {}
        self.errors: dict[str, MetafwError] = {}
        self._awaiting: dict[str, Awaiting] = {}
        self._exchanges = 0
        models = Models(self._members, self.results)
        kind: Callable[..., Conversation] = (
            Masked if spec.masked else functools.partial(Unmasked, agreeing=agreeing, leave_out=leave_out)
        )
        self.conversations = {
            name: kind(analysis=own, sites=sorted(sites), models=models) for name, own in self._members.items()
        }
        self._talks = {name: conversation.result() for name, conversation in self.conversations.items()}
        for name, talk in self._talks.items():
            self._resume(name, talk.send, None)

    @property
    def asked(self) -> list[str]:
        """The sites that must reply."""
        return sorted({site for part in self.asking.values() for site in part["sites"]})

    def take(self, replies: Replies) -> None:
        parts = {site: replies[site].parts(self._spec) for site in self.asked}
        for name, asked in list(self.asking.items()):
            for site in (site for site in asked["sites"] if name not in parts[site]):
                raise MixUp(f"{replies[site].path} has nothing on {name}: it answers the request of another run")
            self._resume(name, self._talks[name].send, {site: parts[site][name] for site in asked["sites"]})
        self._exchanges += 1
        self._release()

    def halt(self, cause: str) -> None:
        """No more replies will come. A fit that only lacks its extras still gets its result."""
        for name in [*self.asking, *self._awaiting]:
            self.conversations[name].halt(cause)
            self._resume(name, self._talks[name].throw, Refused(cause))

    def outcome(self) -> Result | Results:
        """If no analysis has a result, the errors are raised."""
        if isinstance(self._spec, Analysis):
            for error in self.errors.values():
                raise error
            return next(iter(self.results.values()))
        if not self.results:
            raise joined(self.errors)
        unfinished = (name for name in self._members if name not in self.results)
        return Results(
            results={name: self.results[name] for name in self._members if name in self.results},
            name=self._spec.name,
            failures={
                name: str(self.errors.get(name, "the study stopped before it was finished")) for name in unfinished
            },
        )

    def _release(self) -> None:
        while ready := [name for name, own in self._awaiting.items() if self._settled(own.names)]:
            for name in ready:
                if failed := next((other for other in self._awaiting[name].names if other in self.errors), None):
                    error = InputError(f"it needs the predictions of {failed}, which has no result")
                    self._resume(name, self._talks[name].throw, error)
                else:
                    self._resume(name, self._talks[name].send, {})

    def _settled(self, names: Iterable[str]) -> bool:
        return all(name in self.results or name in self.errors for name in names)

    def _resume(self, name: str, step: Callable[[Any], Json | Awaiting], given: object) -> None:
        self.asking.pop(name, None)
        self._awaiting.pop(name, None)
        try:
            wanted = step(given)
        except StopIteration as stop:
            self.results[name] = stop.value
        except Exception as error:
            # Before any sum is sent, a bad name is cheaper to mend than to do without.
            whole = isinstance(error, MixUp) or (isinstance(error, BadName) and not self._exchanges)
            if whole or (isinstance(self._spec, Analysis) and not isinstance(error, MetafwError)):
                raise
            self.errors[name] = as_ours(unless_interrupted(error))
        else:
            if isinstance(wanted, Awaiting):
                self._awaiting[name] = wanted
            else:
                self.asking[name] = wanted
