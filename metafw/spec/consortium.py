"""The `consortium` block: the parties of a study across sites, each with its public key."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from metafw.errors import InputError, quoted, suggestion
from metafw.spec.convert import Fault, convert, is_unset
from metafw.spec.document import KeyPath
from metafw.spec.key_words import key_in, prefix_of

# With two, each could subtract its own sums from the total.
FEWEST_MASKED = 3
_BLOCK = "consortium"


@attrs.frozen(kw_only=True)
class Consortium:
    """The public keys of the `coordinator` and, by name, of the `sites`. If `masked`, only totals are ever known."""

    coordinator: str
    sites: Mapping[str, str]
    masked: bool = False


def problem_with_names(sites: Sequence[str]) -> str | None:
    """They become parts of file names, on systems that may ignore case."""
    if odd := [site for site in sites if not re.fullmatch(r"\w[\w .-]{0,60}", site)]:
        return f"{quoted(odd[0])} will not do as a site's name; use letters, digits, - and _"
    return "name each site once" if len({site.casefold() for site in sites}) < len(sites) else None


def consortium_of(document: Mapping[str, Any], faults: list[Fault]) -> Consortium | None:
    """None if there is no such block, or a fault was added."""
    if (block := document.get(_BLOCK)) is None:
        return None
    if found := list(_about_shape(block)):
        faults += found
        return None
    masked = not is_unset(block.get("masked")) and convert(block["masked"], bool, (_BLOCK, "masked"), found)
    sites = {str(name): str(key).strip() for name, key in block["sites"].items()}
    consortium = Consortium(coordinator=str(block["coordinator"]).strip(), sites=sites, masked=masked)
    found += [*_about_keys(consortium), *_about_sites(consortium)]
    faults += found
    return None if found else consortium


def _about_shape(block: Any) -> Iterator[Fault]:
    if not isinstance(block, Mapping):
        yield Fault((_BLOCK,), "expected a block with coordinator and sites, each on its own indented line")
        return
    keys = list(attrs.fields_dict(Consortium))
    for key in (str(key) for key in block if key not in keys):
        yield Fault((_BLOCK, key), f"no such key{suggestion(key, keys)}")
    if is_unset(block.get("coordinator")):
        yield Fault((_BLOCK, "coordinator"), "is required: the coordinator's public key, from `metafw key`")
    if not (isinstance(sites := block.get("sites"), Mapping) and sites):
        yield Fault((_BLOCK, "sites"), "expected each site's name with its public key, as in north: metafw-public-…")


def _about_keys(consortium: Consortium) -> Iterator[Fault]:
    words: dict[KeyPath, str] = {(_BLOCK, "coordinator"): consortium.coordinator}
    words |= {(_BLOCK, "sites", name): word for name, word in consortium.sites.items()}
    first: dict[str, KeyPath] = {}
    for path, word in words.items():
        if problem := _problem_with_key(word):
            yield Fault(path, problem)
        elif first.setdefault(word, path) != path:
            remedy = "each party makes its own with `metafw key`, and one that has two roles makes two"
            yield Fault(path, f"this is also the key of {'.'.join(first[word])}; {remedy}")


def _problem_with_key(word: str) -> str | None:
    if prefix_of("private") in word:
        return (
            "this is a private key, which nobody else may see. Make a new one with `metafw key FILE`, and list the"
            " public key that it prints"
        )
    try:
        key_in(word, "public")
    except InputError as error:
        return str(error)
    return None


def _about_sites(consortium: Consortium) -> Iterator[Fault]:
    if problem := problem_with_names(list(consortium.sites)):
        yield Fault((_BLOCK, "sites"), problem)
    if consortium.masked and len(consortium.sites) < FEWEST_MASKED:
        problem = f"masks need at least {FEWEST_MASKED} sites: of two, each could work out the other's sums"
        yield Fault((_BLOCK, "masked"), f"{problem}; add a site, or remove masked")
