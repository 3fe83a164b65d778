"""The entry point."""

import metafw
import metafw_plugins


@metafw.hookimpl
def register_plugins() -> list[type]:
    return [getattr(metafw_plugins, name) for name in dir(metafw_plugins)]
