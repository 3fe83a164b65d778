"""The entry point."""

import metafw
import metafw_plugins


@metafw.hookimpl
def register_plugins() -> list[type]:
    return [getattr(metafw_plugins, name) for name in dir(metafw_plugins)]


@metafw.hookimpl
def find_plugins(kind: str) -> list[type]:
    """Each class is named after its kind."""
    return [getattr(metafw_plugins, name) for name in dir(metafw_plugins) if name.lower() == kind.replace("_", "")]
