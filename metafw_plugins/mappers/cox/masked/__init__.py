"""The Cox model from totals over sites. Times are counted first, and covariates are then summed in cells that pass."""

from metafw_plugins.mappers.cox.masked.baseline import MaskedBaseline
from metafw_plugins.mappers.cox.masked.census import CountSpells
from metafw_plugins.mappers.cox.masked.questions import CountOverlaps, SumCellRisks, SumCells, SumProducts, SumTrends
from metafw_plugins.mappers.cox.masked.trends import SumOwnTrends, trends_within_sites

QUESTIONS = (CountSpells, CountOverlaps, SumCells, SumCellRisks, SumProducts, SumTrends, SumOwnTrends)

__all__ = ["QUESTIONS", "CountSpells", "MaskedBaseline", "trends_within_sites"]
