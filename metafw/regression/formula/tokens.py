"""A formula's words, and the errors about them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from metafw.errors import OptionError, listed, quoted

_NUMERAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"`[^`]+`|\"[^\"]*\"|'[^']*'|{_NUMERAL}(?![\w.])|[\w.]+|[<>=!]=|\S")
_DEEPEST = 20


def fault(problem: str) -> OptionError:
    return OptionError("formula", problem)


class Tokens:
    """`columns` collects every name that was read as a column, or as whatever else the text is `naming`."""

    def __init__(self, text: str, naming: str = "a column") -> None:
        self._found, self._depth, self._naming = list(_TOKEN.finditer(text)), 0, naming
        self.position = 0
        self.columns: list[str] = []

    def __len__(self) -> int:
        return len(self._found)

    def peek(self, ahead: int = 0) -> str:
        return self._found[self.position + ahead][0] if self.position + ahead < len(self._found) else ""

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def accept(self, *tokens: str) -> str:
        return self.take() if self.peek() in tokens else ""

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(quoted(token))

    def unexpected(self, wanted: str) -> OptionError:
        return fault(f"expected {wanted}, not {quoted(self.peek()) if self.peek() else 'the end'}")

    @property
    def function(self) -> str:
        """The name of the function that is called next, if one is."""
        return self.peek() if self.peek(1) == "(" and re.fullmatch(r"[\w.]+", self.peek()) else ""

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._depth > _DEEPEST:
            raise fault(f"it nests more than {_DEEPEST} deep")
        self._depth += 1
        yield
        self._depth -= 1

    @contextmanager
    def parentheses(self) -> Iterator[None]:
        """Those of a call too, with its function's name."""
        self.position += bool(self.function)
        self.expect("(")
        with self.nested():
            yield
        self.expect(")")

    def column(self) -> str:
        if not re.fullmatch(r"`.+`|[\w.]+", self.peek(), re.DOTALL):
            raise self.unexpected(f"{self._naming} (put an unusual name in `backticks`)")
        self.columns.append(self.take().strip("`"))
        return self.columns[-1]

    def numeral(self) -> float | None:
        return float(self.take()) if re.fullmatch(_NUMERAL, self.peek()) else None

    def label(self, ahead: int = 0) -> str | None:
        """The quoted text that comes next, if any does."""
        token = self.peek(ahead)
        return token[1:-1] if len(token) > 1 and token[0] in "'\"" else None

    def keyword(self, *known: str) -> str:
        """The name of the next argument, if it has one."""
        if self.peek(1) != "=":
            return ""
        if self.peek() not in known:
            raise fault(f"the argument {quoted(self.peek())} is not known; the known ones are {listed(known)}")
        name = self.take()
        self.expect("=")
        return name

    def words(self, position: int) -> list[str]:
        """Those from there on."""
        return [word[0] for word in self._found[position : self.position]]

    def since(self, position: int) -> str:
        """The text from there on as it was written, with single spaces."""
        found = self._found[position : self.position]
        return "".join(" " * (k > 0 and found[k - 1].end() < word.start()) + word[0] for k, word in enumerate(found))
