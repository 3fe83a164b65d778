"""A figure as compact SVG that can share a page with others."""

import hashlib
import html
import io
import re
import threading
import warnings
from typing import Any

import matplotlib

from metafw.contracts.tables import Section
from metafw.text import printable

_TAG = re.compile(r"<[^>]+>")
_REFERENCE = re.compile(r'(?:url\(#|href="#)([\w-]+)')
_ROOT = 'role="img" font-family="DejaVu Sans, Verdana, sans-serif" stroke-linejoin="round"'
_SETTINGS = threading.Lock()


def svg_of(section: Section, term: str | None = None) -> str:
    """The figure with its text kept as text, and the same bytes each time."""
    out = io.StringIO()
    # matplotlib takes the SVG options only from its settings. They are put back, as is the caller's own style.
    settings: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings |= {"svg.fonttype": "none", "svg.hashsalt": "metafw"}
    with _SETTINGS, matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        section.draw(term).savefig(out, format="svg")
    description = html.escape(printable(f"{section.kind} plot" + (f" of {term}" if term else "")))
    return _tidied(out.getvalue()).replace("<svg ", f'<svg {_ROOT} aria-label="{description}" ', 1)


def _tidied(svg: str) -> str:
    """Only tags are rewritten, so that a name which looks like an attribute is left alone."""
    svg = re.sub(r"<(metadata|style)\b.*?</\1>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    prefix = "f" + hashlib.sha256(svg.encode()).hexdigest()[:6]
    used = dict.fromkeys(_REFERENCE.findall("".join(_TAG.findall(svg))))
    ids = {old: f"{prefix}-{number}" for number, old in enumerate(used)}

    def tidy(match: re.Match[str]) -> str:
        tag = re.sub(r"\s+", " ", match[0])
        tag = re.sub(r' id="([^"]*)"', lambda found: f' id="{ids[found[1]]}"' if found[1] in ids else "", tag)
        tag = _REFERENCE.sub(lambda found: found[0].removesuffix(found[1]) + ids[found[1]], tag)
        tag = re.sub(r'font-family: [^;"]*;? ?| transform="rotate\(-0 [^"]*"', "", tag)
        return re.sub(r"(\.\d\d)\d+", r"\1", tag)

    return re.sub(r">\s*\n\s*<", "><", _TAG.sub(tidy, svg))
