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


@attrs.frozen
class Registry:
    """`classes` is by role and kind. `failures` says, for each entry point that could not be loaded, why."""

    classes: dict[str, dict[str, list[type[Plugin]]]]
    failures: dict[str, str]

    def find(self, role: str, kind: str) -> type[Plugin]:
        found = self.classes[role].get(kind, [])
        if len(found) > 1:
            homes = " and ".join(sorted(f"{cls.__module__}.{cls.__qualname__}" for cls in found))
            raise InputError(f"the {role} {quoted(kind)} is defined by both {homes}; uninstall or rename one")
        if not found:
            causes = "".join(f" The plugin {name} failed to load: {cause}" for name, cause in self.failures.items())
            raise InputError(f"no {role} {quoted(kind)}{suggestion(kind, sorted(self.classes[role]))}{causes}")
        return found[0]


class _Installed:
    """Serves as the `Registry` of these packages, and imports no more of them than is asked for."""

    def __init__(self, packages: list["_Package"]) -> None:
        self._of = functools.cache(functools.partial(_gathered, packages))

    @property
    def classes(self) -> dict[str, dict[str, list[type[Plugin]]]]:
        return self._of(None).classes

    @property
    def failures(self) -> dict[str, str]:
        return self._of(None).failures

    def find(self, role: str, kind: str) -> type[Plugin]:
        """An installed class, or else one that this process has defined, as a script or a notebook does."""
        found = self._of(kind if kind in self._of(kind).classes[role] else None)
        # A package that failed to load may have defined the class on the way.
        if kind not in found.classes[role] and not found.failures and (defined := _defined(ROLES[role], kind)):
            found = Registry({role: {kind: defined}}, {})
        return found.find(role, kind)


def _defined(base: type[Plugin], kind: str) -> list[type[Plugin]]:
    """A cell that is run again defines its class anew, and the last one holds."""
    every = [base]
    for cls in every:
        every += cls.__subclasses__()
    own = (cls for cls in every if vars(cls).get("kind") == kind and "__attrs_attrs__" in vars(cls))
    return list({(cls.__module__, cls.__qualname__): cls for cls in own if not inspect.isabstract(cls)}.values())


@functools.cache
def registry() -> _Installed:
    return _Installed([_Package(point) for point in dict.fromkeys(entry_points(group="metafw"))])


def _gathered(packages: list["_Package"], kind: str | None) -> Registry:
    """At least the classes of this kind, or all of them."""
    gathered = Registry({role: {} for role in ROLES}, {})
    for package in packages:
        if isinstance(found := package.classes(kind), str):
            gathered.failures[f"{package.point.name} ({package.point.value})"] = found
            continue
        for role, cls in found:
            known = gathered.classes[role].setdefault(cls.kind, [])
            known += [] if cls in known else [cls]
    return gathered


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
