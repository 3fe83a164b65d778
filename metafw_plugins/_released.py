"""What serves only studies that began under version 0.1. Their requests carry commands among the `nuisance`."""

import attrs
import numpy as np

from metafw import Fits, Request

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
    """The request in the form that the study began with. A subclass of then may list only its own `questions`."""
    if type(request) in fits.mapper.questions and all(map(fits.notes, TYPED_REQUESTS)):
        return request
    if (keys := _KEYS.get(type(request).__name__)) is None:
        return request
    commands = {key: getattr(request, field) if field else np.ones(1) for field, key in keys.items()}
    return attrs.evolve(request.recast(Request), nuisance={**request.nuisance, **commands})


def typed(request: Request, *classes: type[Request]) -> Request | None:
    """The request that its commands stand for, if it has any."""
    for cls in classes:
        if set((keys := _KEYS[cls.__name__]).values()) <= request.nuisance.keys():
            fields = {field: request.nuisance[key] for field, key in keys.items() if field}
            rest = {key: value for key, value in request.nuisance.items() if key not in keys.values()}
            return attrs.evolve(request.recast(cls, **fields), nuisance=rest)
    return None
