"""A table whose cells are ready to print, in each format that a manuscript may need."""

import csv
import html
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import attrs

from metafw.results import latex, wording
from metafw.text import inert, printable

INDENT = "\N{EM SPACE}"
_RULE = "1px solid #1d242b"


@attrs.frozen(repr=False)
class Sheet:
    """The first column names the row. The others are figures, but with `ends_in_text` the last is words.

    A heading may have several lines, and an empty row is a rule. The `note` is for the paper's reader. `remarks` are
    for its author, so a format that goes into the paper has them only as comments.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    ends_in_text: bool = False
    remarks: Sequence[str] = ()

    def summary(self, *, remarks: bool = True) -> str:
        below = wording.wrapped([self.note, *(self.remarks if remarks else ())])
        return "\n".join([*self.lines(), *[""] * bool(below), *below])

    def __repr__(self) -> str:
        return self.summary()

    def lines(self, most: int | None = None) -> Iterator[str]:
        """Columns that would make a line longer than `most` go on in a table underneath."""
        rows = [[printable(cell).replace(INDENT, "  ") for cell in row] for row in (*self._heading_rows, *self.rows)]
        widths = [max(map(wording.width, column)) for column in zip(*filter(None, rows), strict=True)]
        gap = 1 if most and sum(widths) + len(widths) - 1 <= most < sum(widths) + 2 * (len(widths) - 1) else 2
        for part, columns in enumerate(_runs(widths, most, gap)):
            yield from [""] * bool(part)
            for row in rows:
                yield (" " * gap).join(self._padded(row[k], k, widths[k]) for k in (0, *columns) if row).rstrip()

    def to_csv(self) -> str:
        """The cells as they are printed."""
        out = io.StringIO()
        rows = [[heading.replace("\n", " ") for heading in self.headings], *filter(None, self.rows)]
        csv.writer(out, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
        return out.getvalue()

    def to_markdown(self) -> str:
        def line(row: Sequence[str]) -> str:
            return "| " + " | ".join(_markdown(cell).replace(INDENT, "&emsp;") for cell in row) + " |"

        head = line([heading.replace("\n", " ") for heading in self.headings])
        rule = "|" + "".join(":---|" if self._is_text(k) else "---:|" for k in range(len(self.headings)))
        table = "\n".join([head, rule, *map(line, filter(None, self.rows))])
        return "\n\n".join(filter(None, [table, _markdown(self.note), *map(_comment, self.remarks)])) + "\n"

    def to_latex(self) -> str:
        """A `tabular` that needs no package, and its note."""

        def line(row: Sequence[str]) -> str:
            cells = (latex.escaped(cell) if self._is_text(k) else latex.figures(cell) for k, cell in enumerate(row))
            return " & ".join(cells) + r" \\" if row else r"\noalign{\smallskip}\hline\noalign{\smallskip}"

        sides = "".join("l" if self._is_text(k) else "r" for k in range(len(self.headings)))
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            *map(line, [(), *self._heading_rows, (), *self.rows, ()]),
            r"\end{tabular}",
            *([rf"\par\smallskip{{\footnotesize {latex.escaped(self.note)}\par}}"] if self.note else []),
            *(f"% {printable(remark)}" for remark in self.remarks),
        ]
        return "\n".join(lines) + "\n"

    def to_html(self) -> str:
        """One `table` and its note. The styles are inline, so they survive being pasted into a word processor."""

        def line(tag: str, row: Sequence[str], edges: str) -> str:
            cells = (
                f'<{tag} style="text-align:{"left" if self._is_text(k) else "right"};padding:.15em .6em{edges}">'
                + "<br>".join(map(_html, cell.split("\n") if tag == "th" else [cell]))
                + f"</{tag}>"
                for k, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rule = f";border-bottom:{_RULE}"
        body = (line("td", row, rule * (not after)) for row, after in itertools.pairwise([*self.rows, ()]) if row)
        lines = [
            '<table style="border-collapse:collapse">',
            f"<thead>{line('th', self.headings, f';vertical-align:top;border-top:{_RULE}{rule}')}</thead>",
            "<tbody>",
            *body,
            "</tbody></table>",
            *([f'<p style="font-size:.85em">{_html(self.note)}</p>'] if self.note else []),
            *map(_comment, self.remarks),
        ]
        return "\n".join(lines) + "\n"

    def _repr_html_(self) -> str:
        return self.to_html() + "".join(f"<p><em>{_html(remark)}</em></p>\n" for remark in self.remarks)

    @property
    def _heading_rows(self) -> list[Sequence[str]]:
        return list(itertools.zip_longest(*(heading.split("\n") for heading in self.headings), fillvalue=""))

    def _is_text(self, column: int) -> bool:
        return column == 0 or (self.ends_in_text and column == len(self.headings) - 1)

    def _padded(self, cell: str, column: int, width: int) -> str:
        pad = " " * (width - wording.width(cell))
        return cell + pad if self._is_text(column) else pad + cell


def _runs(widths: Sequence[int], most: int | None, gap: int) -> list[list[int]]:
    """The columns after the first, in runs that fit beside it."""
    runs: list[list[int]] = [[]]
    for k in range(1, len(widths)):
        if most and runs[-1] and widths[0] + sum(widths[j] + gap for j in (*runs[-1], k)) > most:
            runs.append([])
        runs[-1].append(k)
    return runs


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|~&$^])", r"\\\1", printable(text))


def _html(text: str) -> str:
    """With character references only, so that it needs no declared encoding."""
    return html.escape(printable(text)).encode("ascii", "xmlcharrefreplace").decode()


def _comment(text: str) -> str:
    return f"<!-- {_html(text)} -->"
