"""Driving a reducer. Local workers, a cluster, sites and a resumed run differ only in how requests are answered."""

from collections.abc import Callable, Iterable, Sequence

from metafw.contracts.fits import Fits
from metafw.contracts.reducer import Estimate, Reducer
from metafw.contracts.summary import Evaluation, Request
from metafw.errors import RunError

Answer = Callable[[int, Sequence[Request]], Iterable[Evaluation]]


def drive(reducer: Reducer, fits: Fits, answer: Answer) -> tuple[Estimate, int]:
    """(the estimate, the rounds it took). `answer` gets the round's number from 1, and a request per partition."""
    outcome, rounds = reducer.reduce(fits), 0
    if isinstance(outcome, Estimate):
        return outcome, rounds
    try:
        asked = next(outcome)
        while True:
            requests = [asked] * len(fits.names) if isinstance(asked, Request) else asked
            if len(requests) != len(fits.names):
                raise RunError(
                    f"the reducer {reducer.kind} made {len(requests)} requests for {len(fits.names)} partitions"
                )
            rounds += 1
            asked = outcome.send(answer(rounds, requests))
    except StopIteration as stop:
        return stop.value, rounds
