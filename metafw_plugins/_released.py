"""What serves only studies and subclasses from version 0.1. Their requests carry commands among the `nuisance`."""

from typing import Any

import attrs
import numpy as np

from metafw import Fits, Mapper, Request

# A summary has this note unless it is from that version.
TYPED_REQUESTS = {"typed requests": np.ones(1)}
# For each class of request, the key that stood for each of its fields, or under "" for the class itself.
_KEYS = {
    "Unadjusted": {"": "unadjusted"},
    "Adjusted": {"inverse": "inverse information"},
    "Smoothed": {"taus": "taus", "widths": "widths"},
    "Unscored": {"": "no score"},
}


def as_begun(fits: Fits, request: Request) -> Request:
    """The request in the form that the study began with, or that a subclass of then expects."""
    if _takes(fits.mapper, request) and all(map(fits.notes, TYPED_REQUESTS)):
        return request
    if (keys := _KEYS.get(type(request).__name__)) is None:
        return request
    commands = {key: getattr(request, field) if field else np.ones(1) for field, key in keys.items()}
    return attrs.evolve(request.recast(Request), nuisance={**request.nuisance, **commands})


def _takes(mapper: Mapper[Any], request: Request) -> bool:
    """A subclass may list only its own `questions`, and its `evaluate` and `equations` must see every round."""
    foreign = [cls for cls in type(mapper).__mro__ if not cls.__module__.startswith(("metafw.", "metafw_plugins."))]
    return type(request) in mapper.questions and not any(
        vars(cls).keys() & {"evaluate", "equations"} for cls in foreign
    )


def typed(request: Request, *classes: type[Request]) -> Request | None:
    """The request that its commands stand for, if it has any."""
    for cls in classes:
        if set((keys := _KEYS[cls.__name__]).values()) <= request.nuisance.keys():
            fields = {field: request.nuisance[key] for field, key in keys.items() if field}
            rest = {key: value for key, value in request.nuisance.items() if key not in keys.values()}
            return attrs.evolve(request.recast(cls, **fields), nuisance=rest)
    return None
