"""How well predictions discriminate, and how well they are calibrated."""

from metafw_plugins.mappers.validate.mapper import Validate

__all__ = ["Validate"]
