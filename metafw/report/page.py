"""The report as HTML."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from metafw.results.result import Result


def render_fragment(result: Result) -> str:
    return f"<pre>{escape(repr(result))}</pre>"


def render_page(result: Result) -> str:
    return f'<!doctype html>\n<meta charset="utf-8">\n<title>metafw report</title>\n{render_fragment(result)}\n'
