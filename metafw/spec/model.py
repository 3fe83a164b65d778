"""The spec as frozen objects."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import attrs

from metafw.contracts.capabilities import Adapts, Setting
from metafw.contracts.executor import Executor
from metafw.contracts.mapper import Mapper
from metafw.contracts.options import Plugin
from metafw.contracts.partitioner import Partitioner
from metafw.contracts.reducer import Reducer
from metafw.contracts.source import Source
from metafw.errors import InputError, OptionError
from metafw.spec.consortium import Consortium
from metafw.spec.convert import options_of
from metafw.spec.document import Origin
from metafw.spec.registry import ROLES
from metafw.text import without_credentials

# It names a folder, so it has no dot or slash.
ANALYSIS_NAME = r"\w[\w-]{0,59}"
# The key by which an error names an analysis's own condition.
OWN_WHERE = "analysis.where"
# A URL in these options is a value of the data, and the analysis would change if its query were removed.
_ABOUT_VALUES = ("harmonise", "expect", "derive", "where", "levels", "missing")


@attrs.frozen(kw_only=True)
class Spec:
    """An analysis, written in Python with the classes of `metafw_plugins`. What is left out gets its default.

    `tests` names sets of terms or predictors, each to be tested jointly. `contrasts` names functions of terms.
    Each of the `analyses` is a mapping with the keys that it has in YAML, and the other blocks are their defaults.
    `consortium` is a mapping too, and counts only between sites.
    """

    mapper: Mapper[Any] | None = None
    source: Source | None = None
    partitioner: Partitioner | None = None
    reducer: Reducer | None = None
    executor: Executor | None = None
    name: str | None = None
    tests: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    contrasts: Mapping[str, str] = attrs.field(factory=dict)
    analyses: Mapping[str, Mapping[str, Any]] | None = None
    consortium: Mapping[str, Any] | None = None


@attrs.frozen(kw_only=True)
class Analysis:
    """A spec that has been checked, with every default filled in.

    One of several has its own columns in its `source`, after those that all share. Its own `where` drops rows once
    they have been dealt to partitions.
    """

    name: str | None
    source: Source
    partitioner: Partitioner
    mapper: Mapper[Any]
    reducer: Reducer
    executor: Executor
    tests: Mapping[str, Sequence[str]]
    contrasts: Mapping[str, str]
    origin: Origin
    where: str | None = None
    consortium: Consortium | None = None

    @property
    def masked(self) -> bool:
        return self.consortium is not None and self.consortium.masked

    def to_mapping(self) -> dict[str, Any]:
        """The spec as plain data, without credentials. The `consortium` changes no result, and is left out."""
        blocks = {role: block_of(getattr(self, role)) for role in ROLES}
        blocks["source"]["where"] = _both(self.source.where, self.where)
        return {"name": self.name, **blocks, "tests": _plain(self.tests), "contrasts": dict(self.contrasts)}

    def adapted(self, *, at_sites: bool) -> "Analysis":
        """With the mapper as it is to run beside this reducer, on these partitions or at sites."""
        if not (mapper := Adapts.of(self.mapper)):
            return self
        arbitrary = self.partitioner.arbitrary and not at_sites
        masked = at_sites and self.masked
        setting = Setting(
            reducer=self.reducer.kind, pools=self.reducer.pools, arbitrary=arbitrary, at_sites=at_sites, masked=masked
        )
        with self.blaming("mapper"):
            return attrs.evolve(self, mapper=cast(Mapper[Any], mapper.adapted(setting)))

    @contextmanager
    def blaming(self, role: str) -> Iterator[None]:
        """Give an `OptionError` from this role's plugin its place in the spec."""
        try:
            yield
        except OptionError as error:
            block, _, key = error.key.partition(".")
            named = key and block in (*ROLES, "tests", "contrasts", "analysis")
            path = (block, *key.split(".", 1)) if named else (role, error.key)
            raise InputError(self.origin.message(path, error.problem)) from error


@attrs.frozen(kw_only=True)
class Analyses:
    """A spec with `analyses`. Each of its `members` is complete, and `source` is what they share."""

    name: str | None
    source: Source
    members: Mapping[str, Analysis]
    origin: Origin
    consortium: Consortium | None = None

    @property
    def masked(self) -> bool:
        return self.consortium is not None and self.consortium.masked


def _both(first: str | None, second: str | None) -> str | None:
    if first is None or second is None:
        return second if first is None else first
    # A comment runs to the end of its line.
    return " AND ".join(f"({text}\n)" if "--" in text else f"({text})" for text in (first, second))


def block_of(plugin: Plugin) -> dict[str, Any]:
    names = [option.name for option in options_of(type(plugin)).values() if not option.secret]
    return {"kind": plugin.kind, **{name: _plain(getattr(plugin, name), name in _ABOUT_VALUES) for name in names}}


def _plain(value: Any, verbatim: bool = False) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item, verbatim) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item, verbatim) for item in value]
    return without_credentials(value) if isinstance(value, str) and not verbatim else value
