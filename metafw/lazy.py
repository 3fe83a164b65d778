"""Lazy exports for a package, read from its own `if TYPE_CHECKING` imports so that they are listed once."""

import importlib
import re
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str, file: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__all__`, `__getattr__` and `__dir__`."""
    with open(file, encoding="utf-8") as source:
        homes = {name: module for module, name in re.findall(r"^ +from (\S+) import (\w+) as \2$", source.read(), re.M)}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(homes[name]), name)
        setattr(importlib.import_module(package), name, value)
        return value

    return sorted(homes), get, lambda: sorted(homes)
