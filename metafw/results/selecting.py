"""The terms that a name stands for in a joint test."""

import re
from collections.abc import Sequence

from metafw.contracts.needs import same_name
from metafw.errors import InputError, OptionError, quoted, suggestion
from metafw.regression.formula import parse_formula

_COLON = re.compile(r":(?![^(]*\))")


def select_terms(names: Sequence[str], wanted: str | Sequence[str]) -> list[int]:
    """A term's or a predictor's name; or else a column's, for all that is computed from it, such as a spline."""
    predictors = [re.sub(r"\[.*?\](?=:|@|$)|@[\d.e-]+$", "", name) for name in names]
    # The terms of a multinomial model end with their outcome.
    plain = [re.sub(r"\[.*?\](?=:|$)", "", name.rpartition("@")[0]) for name in names]
    chosen: dict[int, None] = {}
    for name in [wanted] if isinstance(wanted, str) else wanted:
        found = [k for k in range(len(names)) if name in (names[k], predictors[k], plain[k] or None)]
        if not (found := found or [k for k in range(len(names)) if _stands_for(name, plain[k] or predictors[k])]):
            raise InputError(
                f"no term or predictor {quoted(name)}{suggestion(name, [*dict.fromkeys([*predictors, *names])])}"
            )
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _stands_for(name: str, predictor: str) -> bool:
    """Part by part, in any order."""
    asked, parts = _COLON.split(name), _COLON.split(predictor)
    return (
        len(asked) == len(parts)
        and all(any(_means(one, part) for part in parts) for one in asked)
        and all(any(_means(one, part) for one in asked) for part in parts)
    )


def _means(name: str, part: str) -> bool:
    name = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", name.strip()).strip("`")
    return same_name(name.replace(" ", ""), part.replace(" ", "")) or any(same_name(name, own) for own in _inputs(part))


def _inputs(part: str) -> tuple[str, ...]:
    try:
        return parse_formula(f"~ {part}").mentioned if re.fullmatch(r"\w+\(.*\)", part) else ()
    except OptionError:
        return ()
