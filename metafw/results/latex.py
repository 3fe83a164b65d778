"""Text as LaTeX that needs no package."""

import re
import unicodedata

from metafw.text import composed, printable

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{EM SPACE}": r"\quad{}",
    "\N{EN DASH}": "--",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "±": r"$\pm$",
    "∞": r"$\infty$",
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    # Unicode spells it LAMDA. LaTeX has no command for a letter that looks like a Latin one.
    **{
        sign: "$\\{}$".format(case(unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")))
        for case, signs in [(str.lower, "αβγδεζηθικλμνξπρστυφχψω"), (str.capitalize, "ΓΔΘΛΞΠΣΥΦΨΩ")]
        for sign in signs
    },
}
_POWER = re.compile(r"(?<![\w.])(\d(?:\.\d+)?)e([-+])0*(\d+)\b")
_MINUS = re.compile(r"(?<![\w)-])-(?=\d)")


def escaped(text: str) -> str:
    signs = _MINUS.sub("\N{MINUS SIGN}", printable(composed(text)))
    return "".join(_SIGNS.get(sign, sign) for sign in signs)


def figures(text: str) -> str:
    """A cell of numbers, with powers of ten written out."""
    return _POWER.sub(lambda found: rf"${found[1]}\times10^{{{found[2].strip('+')}{found[3]}}}$", escaped(text))
