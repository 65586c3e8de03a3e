"""Setting a table of several fits in text, HTML, LaTeX and CSV."""

import html
import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .typesetting import TERMINAL, cell_text, csv_text, latex_text, named_line

#: The spaces before each column.
_GAP = 3
#: About so many characters fit across a page of LaTeX's article class.
_PAGE = 66
#: A line of notes is at least this long, however narrow the table is.
_LEAST_NOTE_WIDTH = 60
#: A hyphen that stands for a minus sign in a number, or in its exponent.
_MINUS = re.compile(r"(?<![\w.])-(?=[\d.]|inf)|(?<=\de)-")

Row = list[str]


class Entry(NamedTuple):
    """An estimate, with its standard error or its two limits."""

    estimate: float
    spread: tuple[float, ...]
    held: bool


@dataclass(repr=False)
class SummaryTable:
    """Fits side by side, as `summary_table` returns them."""

    _headings: Sequence[str]
    #: For each block and each parameter in it, the entry of each fit that has the parameter.
    _blocks: Mapping[str, Mapping[str, Sequence[Entry | None]]]
    _facts: Mapping[str, Sequence[str]]
    _notes: Sequence[str]
    _float_format: str | None

    def _number(self, value: float) -> str:
        return cell_text(value, "", self._float_format)

    def _spread(self, entry: Entry) -> str:
        if entry.held:
            return "(held)"
        if not any(numbers := [self._number(value) for value in entry.spread]):
            return ""
        return f"({numbers[0]})" if len(numbers) == 1 else "[{}, {}]".format(*numbers)

    def _bare(self, entry: Entry, k: int) -> str:
        """Return an error or a limit without brackets, which a spreadsheet would misread."""
        return "held" if entry.held else self._number(entry.spread[k])

    def _rows(self, block: str) -> Iterator[Row]:
        """Yield a row of estimates for each parameter, and below it a row of their spreads."""
        for name, entries in self._blocks[block].items():
            yield [name, *(self._number(each.estimate) if each else "" for each in entries)]
            if any(spreads := [self._spread(each) if each else "" for each in entries]):
                yield ["", *spreads]

    def _fitted(self, room: int) -> tuple[list[Row], dict[str, list[Row]], list[Row]]:
        """Return the headings, blocks and facts, with long text on several lines if need be."""
        blocks = {block: list(self._rows(block)) for block in self._blocks}
        numbers = [row for rows in blocks.values() for row in rows]
        first = max(map(len, [*blocks, *self._facts, *(row[0] for row in numbers)]))
        least = max(len(cell) for row in numbers for cell in row[1:])
        width = max((room - first) // len(self._headings) - _GAP, least)

        def wrapped(label: str, cells: Sequence[str]) -> list[Row]:
            lines = (textwrap.wrap(cell, width, break_long_words=False) for cell in cells)
            return [list(row) for row in itertools.zip_longest([label], *lines, fillvalue="")]

        facts = [row for label, cells in self._facts.items() for row in wrapped(label, cells)]
        return wrapped("", self._headings), blocks, facts

    def as_text(self) -> str:
        """Return the table as text."""
        headings, blocks, facts = self._fitted(TERMINAL)
        empty = [""] * len(self._headings)
        parts = [
            headings,
            *(
                [[block, *empty], *([f"  {name}", *cells] for name, *cells in rows)]
                for block, rows in blocks.items()
            ),
            facts,
        ]
        first, *others = (
            max(map(len, column)) for column in zip(*itertools.chain(*parts), strict=True)
        )
        gap = _GAP if first + sum(others) + _GAP * len(others) <= TERMINAL else _GAP - 1
        widths = [width + gap for width in others]
        first = min(first, max(TERMINAL - sum(widths), *map(len, self._facts)))
        total, lines = first + sum(widths), []
        for part in parts:
            lines.append(("=" if part is headings else "-") * total)
            for name, *cells in part:
                lines += named_line(name, "".join(map(str.rjust, cells, widths)), total)
        lines = [re.sub(r"\s", " ", line).rstrip() for line in [*lines, "=" * total]]
        width = min(max(total, _LEAST_NOTE_WIDTH), TERMINAL)
        return "\n".join(
            [*lines, textwrap.fill(" ".join(self._notes), width, break_on_hyphens=False)]
        )

    def as_html(self) -> str:
        """Return the table as HTML."""

        def line(row: Sequence[str], tag: str = "td", style: str = "") -> str:
            cells = (
                f'<{tag} style="text-align: {"right" if k else "left"}{style}">'
                f"{html.escape(cell)}</{tag}>"
                for k, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rule, empty = "; border-top: 1px solid", [""] * len(self._headings)
        # These classes keep a notebook from reading dollar signs in names as mathematics.
        lines = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        lines.append(line(["", *self._headings], "th"))
        for block in self._blocks:
            lines += [line([block, *empty], "th", rule), *map(line, self._rows(block))]
        for k, (label, cells) in enumerate(self._facts.items()):
            lines.append(line([label, *cells], style="" if k else rule))
        return "\n".join([*lines, "</table>", f"<p>{html.escape(' '.join(self._notes))}</p>"])

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""

        def line(row: Row, indent: str = "") -> str:
            name, *cells = row
            signed = (_MINUS.sub("−", cell) for cell in cells)
            return indent + " & ".join(map(latex_text, [name, *signed])) + r" \\"

        headings, blocks, facts = self._fitted(_PAGE)
        rows = [*headings, *facts, *itertools.chain(*blocks.values())]
        width = sum(max(map(len, column)) + _GAP for column in zip(*rows, strict=True))
        opening = r"\begin{center}" + r"\small\setlength{\tabcolsep}{3pt}" * (width > _PAGE)
        lines = [opening, rf"\begin{{tabular}}{{l{'r' * len(self._headings)}}}"]
        lines += [r"\toprule", *(" & ".join(map(latex_text, row)) + r" \\" for row in headings)]
        for block, rows in blocks.items():
            lines += [r"\midrule", rf"\textit{{{latex_text(block)}}} \\"]
            lines += [line(row, r"\quad ") for row in rows]
        lines += [r"\midrule", *map(line, facts), r"\bottomrule", r"\end{tabular}", ""]
        notes = latex_text(" ".join(self._notes))
        return "\n".join(
            [*lines, r"\smallskip", rf"{{\footnotesize {notes}\par}}", r"\end{center}"]
        )

    def as_csv(self) -> str:
        """Return the table as comma-separated values, with one plain number to a cell."""
        rows = [["", *self._headings]]
        for block, parameters in self._blocks.items():
            rows.append([block, *[""] * len(self._headings)])
            for name, entries in parameters.items():
                rows.append([name, *(self._number(e.estimate) if e else "" for e in entries)])
                count = max(len(each.spread) for each in entries if each)
                for k, label in enumerate(["std err"] if count == 1 else ["lower", "upper"]):
                    rows.append([label, *(self._bare(e, k) if e else "" for e in entries)])
        rows += [[label, *cells] for label, cells in self._facts.items()]
        return csv_text([*rows, *([note] for note in self._notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
