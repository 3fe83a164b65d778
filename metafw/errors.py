"""The errors a user can meet, and the wording they share."""

import difflib
from collections.abc import Iterable, Sequence


class MetafwError(Exception):
    """An error whose message is meant for the user as it stands."""


class InputError(MetafwError):
    """The spec or the data must be fixed (exit status 2)."""


class RunError(MetafwError):
    """The run failed although its input may be sound (exit status 1)."""


class Refused(InputError):
    """A site will not answer a question. It is raised where the question was asked, so that a solver may go on."""


class OptionError(InputError):
    """A fault in one spec key. The engine adds the spec's file and line.

    A plugin names the key within its own block, such as `predictors`; a key of another block is written
    in full, such as `partitioner.by`.
    """

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def quoted(value: object, most: int = 60) -> str:
    text = str(value)
    return f'"{text}"' if len(text) <= most else f'"{text[:most]}…"'


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, choices: Sequence[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else what there is."""
    by_lower_case = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(name.casefold()[:200], by_lower_case, n=1):
        return f"; did you mean {quoted(by_lower_case[close[0]])}?"
    return f"; the choices are {listed(choices, 12)}" if choices else ""


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:300]


def needs_extra(what: str, extra: str) -> str:
    return f'{what} needs an extra; in the clone, run: pip install ".[{extra}]"'


def scratch_is_full(what: str, folder: object, error: OSError) -> RunError:
    remedy = "free some space, or name a larger folder in executor.scratch"
    return RunError(f"cannot write {what} to {folder}: {error.strerror or error}; {remedy}")
