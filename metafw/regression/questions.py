"""The questions that any regression may be asked, besides a `Request` and those that it lists itself."""

from metafw.regression.effects import SumEffects

SHARED_QUESTIONS = (SumEffects,)
