"""Counts, means and quartiles by group: a paper's first table."""

from metafw_plugins.mappers.describe.mapper import Describe

__all__ = ["Describe"]
