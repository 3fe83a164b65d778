"""The subgroups of `effects_by`."""

from collections.abc import Iterator

from metafw.contracts.needs import Use


def subgroup_uses(column: str | None) -> Iterator[Use]:
    """Under a name of its own, since the model may have the column as a number. A gap in it drops no row."""
    if column:
        yield Use(column, "effects_by", "category", alias=f"{column} (effects_by)", spare=True)
