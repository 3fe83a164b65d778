"""Finding plugins, through the entry-point group `metafw`."""

import functools
import inspect
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import attrs
import pluggy

from metafw.contracts.executor import Executor
from metafw.contracts.mapper import Mapper
from metafw.contracts.options import Plugin
from metafw.contracts.partitioner import Partitioner
from metafw.contracts.reducer import Reducer
from metafw.contracts.source import Source
from metafw.errors import InputError, listed, quoted, suggestion

ROLES: dict[str, type[Plugin]] = {
    "source": Source,
    "partitioner": Partitioner,
    "mapper": Mapper,
    "reducer": Reducer,
    "executor": Executor,
}

hookspec = pluggy.HookspecMarker("metafw")
hookimpl = pluggy.HookimplMarker("metafw")


class Hooks:
    @hookspec
    def register_plugins(self) -> Iterable[type[Plugin]]:
        """Return this package's source, partitioner, mapper, reducer and executor classes."""
        raise NotImplementedError

    @hookspec
    def find_plugins(self, kind: str) -> Iterable[type[Plugin]]:
        """Optional: those of the classes that have this kind, so that a run need not import the others."""
        raise NotImplementedError


Classes = dict[str, dict[str, list[type[Plugin]]]]


@attrs.frozen(slots=False)
class Registry:
    """`classes` is by role and kind. `failures` says, for each entry point that could not be loaded, why."""

    points: tuple[EntryPoint, ...]
    _by_kind: dict[str | None, tuple[Classes, dict[str, str]]] = attrs.field(factory=dict, init=False)

    @property
    def classes(self) -> Classes:
        return self._found(None)[0]

    @property
    def failures(self) -> dict[str, str]:
        return self._found(None)[1]

    def find(self, role: str, kind: str) -> type[Plugin]:
        found = self._found(kind)[0][role].get(kind) or self.classes[role].get(kind, [])
        if len(found) > 1:
            homes = " and ".join(sorted(f"{cls.__module__}.{cls.__qualname__}" for cls in found))
            raise InputError(f"the {role} {quoted(kind)} is defined by both {homes}; uninstall or rename one")
        if not found:
            causes = "".join(f" The plugin {name} failed to load: {cause}" for name, cause in self.failures.items())
            raise InputError(f"no {role} {quoted(kind)}{suggestion(kind, sorted(self.classes[role]))}{causes}")
        return found[0]

    def _found(self, kind: str | None) -> tuple[Classes, dict[str, str]]:
        """At least the classes of this kind, or all of them."""
        if kind not in self._by_kind:
            classes: Classes = {role: {} for role in ROLES}
            failures = {}
            for package in self._packages:
                if isinstance(found := package.classes(kind), str):
                    failures[f"{package.point.name} ({package.point.value})"] = found
                    continue
                for role, cls in found:
                    known = classes[role].setdefault(cls.kind, [])
                    known += [] if cls in known else [cls]
            self._by_kind[kind] = classes, failures
        return self._by_kind[kind]

    @functools.cached_property
    def _packages(self) -> list["_Package"]:
        return [_Package(point) for point in self.points]


@functools.cache
def registry() -> Registry:
    return Registry(tuple(dict.fromkeys(entry_points(group="metafw"))))


@attrs.define(eq=False)
class _Package:
    """`_all` is what came of asking for every class, which is done once."""

    point: EntryPoint
    _all: list[tuple[str, type[Plugin]]] | str | None = None

    def classes(self, kind: str | None) -> list[tuple[str, type[Plugin]]] | str:
        """The classes with their roles, or the reason why they cannot be had."""
        if self._all is None:
            try:
                hook = self._hook()
                if kind is not None and hook.find_plugins.get_hookimpls():
                    return _with_roles("find_plugins", hook.find_plugins(kind=kind))
                self._all = _with_roles("register_plugins", hook.register_plugins())
            except (Exception, SystemExit) as error:
                self._all = f"{type(error).__name__}: {error}"
        return self._all

    def _hook(self) -> pluggy.HookRelay:
        # A manager per entry point keeps one package's fault from hiding the others.
        manager = pluggy.PluginManager("metafw")
        manager.add_hookspecs(Hooks)
        manager.register(self.point.load(), self.point.name)
        manager.check_pending()
        if not manager.hook.register_plugins.get_hookimpls():
            raise TypeError("it has no register_plugins function marked with @metafw.hookimpl")
        return manager.hook


def _with_roles(hook: str, returned: list[Any]) -> list[tuple[str, type[Plugin]]]:
    (classes,) = returned or [None]
    if not isinstance(classes, Iterable):
        raise TypeError(f"{hook} must return a list of classes, not {classes!r}")
    return [(_role_of(cls), cls) for cls in classes]


def _role_of(cls: type[Plugin]) -> str:
    roles = [role for role, base in ROLES.items() if isinstance(cls, type) and issubclass(cls, base)]
    if not roles:
        raise TypeError(f"{cls!r} is not a subclass of Source, Partitioner, Mapper, Reducer or Executor")
    if not isinstance(getattr(cls, "kind", None), str):
        raise TypeError(f"{cls.__name__} has no `kind`, the name by which a spec refers to it")
    if "__attrs_attrs__" not in vars(cls):
        raise TypeError(f"{cls.__name__} is not decorated with @metafw.plugin")
    if inspect.isabstract(cls):
        raise TypeError(f"{cls.__name__} does not define {listed(sorted(vars(cls)['__abstractmethods__']))}")
    return roles[0]
