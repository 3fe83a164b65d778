"""Survival curves, and cumulative incidence under competing risks."""

from metafw_plugins.mappers.kaplan_meier.mapper import KaplanMeier

__all__ = ["KaplanMeier"]
