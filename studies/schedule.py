"""Sharing a time limit between settings."""

import time
from collections.abc import Sequence

from studies.journal import Journal
from studies.study import Setting


def replicate(settings: Sequence[Setting], journal: Journal, replications: int, seconds: float) -> None:
    """Always run the unfinished setting that has had the least time. None starts after the limit."""
    spent = dict.fromkeys(settings, 0.0)

    def unfinished() -> list[Setting]:
        return [each for each in settings if len(journal.records(each)) < (replications if each.simulated else 1)]

    while (waiting := unfinished()) and sum(spent.values()) < seconds:
        setting, start = min(waiting, key=spent.__getitem__), time.monotonic()
        journal.add(setting, setting.replicate(len(journal.records(setting))))
        spent[setting] += time.monotonic() - start
