"""The plugins that gave a result."""

from typing import Any

from metafw.results.record import Record


def block_that_ran(result: Record, role: str) -> dict[str, Any]:
    """The role's block of the spec. Unless the result was stored, its `kind` is the very class, installed or not."""
    block = result.spec[role]
    return {**block, "kind": result.plugins.get(role, block["kind"])}
