"""Fixed effects that are swept out of the columns, so that no dummy is ever built."""

from metafw_plugins.mappers.glm.absorb.fitting import Absorbed, stored_shifts
from metafw_plugins.mappers.glm.absorb.questions import QUESTIONS

__all__ = ["QUESTIONS", "Absorbed", "stored_shifts"]
