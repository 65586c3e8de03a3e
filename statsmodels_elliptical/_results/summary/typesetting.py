"""Setting a summary in text, HTML, LaTeX and CSV.

Parameters' names hold the levels of factors, which can be any text. statsmodels' tables
pass them through as they are, so each format is written here, with its own escapes.
"""

import csv
import html
import io
import itertools
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

#: The Greek letters that LaTeX has commands for.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_SYMBOLS = {
    **{letter: name.title() if letter.isupper() else name for letter, name in _GREEK.items()},
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "∞": "infty",
}
_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        **{char: f"{{{char}}}" for char in "[]*"},  # after \\ these would be read as options
        **{char: f"${char}$" for char in "<>|"},
        **{char: f"$\\{name}$" for char, name in _SYMBOLS.items()},  # pdflatex lacks these
        "²": r"\textsuperscript{2}",
        "−": "$-$",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "\n": " ",
    }
)
#: The usual width of a text summary, which is that of statsmodels' own.
_WIDTH = 78
#: The width of a terminal, to which a text summary may grow if it needs the room.
TERMINAL = 80
#: The spaces between two facts on one line.
_GUTTER = 4
#: The spaces between two columns.
_GAP = 2
#: The characters that the names in a table keep, however many columns it has.
_LEAST_NAMES = 10
#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass
class Content:
    """A summary before it is set: a title, labelled facts, tables and notes."""

    title: str
    facts: list[list[str]]
    sections: dict[str, pd.DataFrame]
    notes: list[str]
    #: The rows that say "held" in place of a standard error.
    held: frozenset[str] = frozenset()
    float_format: str | None = None


def latex_text(text: str) -> str:
    """Return LaTeX that prints this text."""
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))  # two hyphens would make a dash


def cell_text(value: object, column: str, float_format: str | None) -> str:
    """Format a value, by the heading of its column unless a format is given."""
    if not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return ""
    if float_format is not None:
        return float_format % value
    if column.startswith("P>"):
        return f"{value:.3f}" if value >= 0.001 else "<0.001"
    if column.startswith("corr["):
        return f"{value:.3f}"
    if column == "df":
        return f"{value:.1f}".removesuffix(".0")
    if column in ("z", "t"):
        return f"{value:.2f}" if abs(value) < 1e5 else f"{value:.1e}"
    return f"{value:#.5g}".rstrip(".") if value else "0"


class Grid(NamedTuple):
    """A table as rows of text. Without headings, its cells are labels and values in turn."""

    rows: list[list[str]]
    headed: bool
    title: str = ""

    @classmethod
    def of_frame(
        cls,
        frame: pd.DataFrame,
        heading: str = "",
        held: Collection[str] = (),
        float_format: str | None = None,
        index: bool = True,
        header: bool = True,
        align: str = "r",
    ) -> "Grid":
        """Format a frame, with `heading` over its index and the settings of ``add_df``."""
        columns = [str(column) for column in frame.columns]
        rows = [[heading, *columns]] if header else []
        for name, *values in frame.itertuples():
            cells = (cell_text(v, c, float_format) for v, c in zip(values, columns, strict=True))
            rows.append([str(name), *cells])
            if name in held and "std err" in columns:
                rows[-1][1 + columns.index("std err")] = "held"
        return cls([row[0 if index else 1 :] for row in rows], header)

    def without_empty_columns(self) -> "Grid":
        """Leave out the columns that have a heading and nothing else."""
        if not self.headed or len(self.rows) == 1:
            return self
        columns = [
            each for k, each in enumerate(zip(*self.rows, strict=True)) if not k or any(each[1:])
        ]
        return self._replace(rows=[list(row) for row in zip(*columns, strict=True)])

    @classmethod
    def of_table(cls, table: SimpleTable) -> "Grid":
        """Read one of statsmodels' tables as it now stands."""
        rows = [[str(cell.data).strip() for cell in row] for row in table]
        return cls(rows, table[0].datatype == "header", table.title or "")

    @property
    def paired(self) -> bool:
        """Whether each row holds two labelled facts."""
        return not self.headed and len(self.rows[0]) == 4

    def html(self) -> str:
        """Return the table as HTML."""
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        return "\n".join([*lines, *self.html_rows(), "</table>"])

    def html_rows(self) -> Iterable[str]:
        """Yield its rows in HTML."""
        for i, row in enumerate(self.rows):
            cells = ""
            for k, cell in enumerate(row):
                tag = "th" if (self.headed and i == 0) or (self.paired and k % 2 == 0) else "td"
                cells += f"<{tag}>{html.escape(cell)}</{tag}>"
            yield f"<tr>{cells}</tr>"

    def latex_rows(self) -> Iterable[str]:
        """Yield its rows in LaTeX, with a rule under the headings."""
        for i, row in enumerate(self.rows):
            yield " & ".join(latex_text(cell) for cell in row) + r" \\"
            if self.headed and i == 0:
                yield r"\midrule"

    def csv(self) -> str:
        """Return the table as comma-separated values."""
        return csv_text([[self.title], *self.rows] if self.title else self.rows)


def _not_a_formula(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate; numbers stay as they are."""
    try:
        float(cell)
    except ValueError:
        return "'" + cell if cell.lstrip(" ").startswith(_FORMULA) else cell
    return cell


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    """Return comma-separated values in which no cell is a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_not_a_formula, row) for row in rows)
    return text.getvalue().removesuffix("\n")


def _headings(grid: Grid) -> list[str]:
    """Return the headings after the first, with t renamed z so that such tables can line up."""
    return [{"t": "z", "P>|t|": "P>|z|"}.get(name, name) for name in grid.rows[0][1:]]


def _spaced(grid: Grid, headings: list[str]) -> Grid:
    """Widen a table to these headings, leaving blank the columns that it lacks."""
    place = {name: k for k, name in enumerate(_headings(grid), 1)}
    rows = [[row[0], *(row[place[h]] if h in place else "" for h in headings)] for row in grid.rows]
    return grid._replace(rows=rows)


def _runs(grids: Sequence[Grid], room: float = np.inf) -> list[list[Grid]]:
    """Gather neighbouring tables whose columns can line up within `room` characters."""
    runs: list[list[Grid]] = []
    for grid in grids:
        if runs and runs[-1][0].headed and grid.headed and not grid.title:
            headings = _headings(runs[-1][0])
            if set(_headings(grid)) <= set(headings) and len(set(headings)) == len(headings):
                longer = [*runs[-1], _spaced(grid, headings)]
                if sum(_widths(longer)) <= room:
                    runs[-1] = longer
                    continue
        runs.append([grid])
    return runs


def _widths(run: Sequence[Grid], gap: int = _GAP) -> list[int]:
    """Return the least width of each column, or of each pair of label and value."""
    rows = [row for grid in run for row in grid.rows]
    if run[0].paired:
        left, right = (max(len(row[k]) + len(row[k + 1]) for row in rows) for k in (0, 2))
        return [left + gap, _GUTTER, right + gap]
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [first, *(width + gap for width in others)]


def _folded(grid: Grid) -> Grid:
    """Continue the long values of the left-hand facts on further lines, to fit a terminal."""
    if not grid.paired or sum(widths := _widths([grid])) <= TERMINAL:
        return grid
    room, left = TERMINAL - sum(widths[1:]) - _GAP, []
    for label, value, *_ in grid.rows:
        first, *others = textwrap.wrap(
            value, max(room - len(label), 1), break_long_words=False, break_on_hyphens=False
        ) or [""]
        left += [(label, first), *(("", line) for line in others)]
    right = [row[2:] for row in grid.rows]
    rows = [[*a, *b] for a, b in itertools.zip_longest(left, right, fillvalue=("", ""))]
    return grid._replace(rows=[row for row in rows if any(row)])


def named_line(name: str, cells: str, width: int) -> list[str]:
    """Put a name before some cells; a long name stays whole, on a line of its own."""
    if len(name) < width - len(cells.lstrip()):
        return [name + cells.lstrip().rjust(width - len(name))]
    return [name, cells.rjust(width)] if cells.strip() else [name]


def _text_rows(grid: Grid, widths: list[int], width: int) -> list[str]:
    spare = width - sum(widths)
    if grid.paired:
        left, right = widths[0] + spare // 2, widths[2] + spare - spare // 2
        return [
            f"{a}{b:>{left - len(a)}}{' ' * _GUTTER}{c}{d:>{right - len(c)}}"
            for a, b, c, d in grid.rows
        ]
    lines = []
    for k, (name, *cells) in enumerate(grid.rows):
        lines += named_line(name, "".join(map(str.rjust, cells, widths[1:])), width)
        lines += ["-" * width] * (grid.headed and k == 0)
    return lines


def _narrowed(grid: Grid) -> list[Grid]:
    """Continue a table in a second one, if its columns leave the names too little of a terminal."""
    widths = np.cumsum(_widths([grid], 1)[1:]) + min(_widths([grid])[0], _LEAST_NAMES)
    count = max(int((widths <= TERMINAL).sum()), 1)
    if not grid.headed or count >= len(widths):
        return [grid]
    rest = grid._replace(rows=[[row[0], *row[count + 1 :]] for row in grid.rows], title="")
    return [grid._replace(rows=[row[: count + 1] for row in grid.rows]), *_narrowed(rest)]


def _text(grids: Sequence[Grid], notes: Sequence[str]) -> str:
    runs = _runs([part for grid in grids for part in _narrowed(_folded(grid))], TERMINAL)
    widths = [_widths(run, _GAP if sum(_widths(run)) <= TERMINAL else 1) for run in runs]
    for run, own in zip(runs, widths, strict=True):
        if run[0].headed:
            own[0] = max(min(own[0], TERMINAL - sum(own[1:])), 0)
    width, lines = max(_WIDTH, *map(sum, widths), 0), []
    for run, own in zip(runs, widths, strict=True):
        for grid in run:
            lines += [grid.title.center(width)] if grid.title else []
            lines += ["=" * width, *_text_rows(grid, own, width)]
    lines = [re.sub(r"\s", " ", line).rstrip() for line in [*lines, "=" * width]]
    return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in notes])


def _html(grids: Sequence[Grid], notes: Sequence[str]) -> str:
    lines = []
    for first, *others in _runs(grids):
        lines.append(first.html().removesuffix("\n</table>"))
        lines += [*(row for grid in others for row in grid.html_rows()), "</table>"]
    return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in notes])


def _tabulars(grids: Sequence[Grid], center: bool = True) -> str:
    lines: list[str] = []
    for run in _runs(grids):
        first, rule = run[0], r"\midrule" if lines else r"\toprule"
        lines += [r"\end{tabular}", ""] if lines else []
        lines += [rf"\textbf{{{latex_text(first.title)}}}", ""] if first.title else []
        columns = "lrlr" if first.paired else "l".ljust(len(first.rows[0]), "r")
        lines.append(rf"\begin{{tabular}}{{{columns}}}")
        for grid in run:
            lines += [rule if grid is first else r"\midrule", *grid.latex_rows()]
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class _Table(SimpleTable):
    """One table of a summary, whose cells stay text in every format."""

    def as_html(self) -> str:
        """Return the table as HTML."""
        return Grid.of_table(self).html()

    def as_csv(self) -> str:
        """Return the table as comma-separated values."""
        return Grid.of_table(self).csv()

    def as_latex_tabular(self, center: bool = True) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        return _tabulars([Grid.of_table(self)], center)


class _Setting(ABC):
    """The ways to show a summary, with whatever the user has added to it."""

    @abstractmethod
    def _grids(self) -> list[Grid]:
        """Return the tables, with their cells as text."""

    def _shown(self) -> list[Grid]:
        return [grid.without_empty_columns() for grid in self._grids()]

    def _notes(self) -> list[str]:
        extra = getattr(self, "extra_txt", None) or []
        return extra.split("\n") if isinstance(extra, str) else extra

    def as_text(self) -> str:
        """Return the summary as text."""
        return _text(self._shown(), self._notes())

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return _html(self._shown(), self._notes())

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        notes = [f"\n{latex_text(note)}" for note in self._notes()]
        mark = [rf"\label{{{label}}}"] if label else []
        return "\n".join([_tabulars(self._shown()), *notes, *mark])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values, with every column, and a cell a note."""
        notes = ["", csv_text([note] for note in self._notes())] if self._notes() else []
        return "\n".join([*(grid.csv() for grid in self._grids()), *notes])

    def __repr__(self) -> str:
        return self.as_text()


class Report(_Setting, summary.Summary):
    """A statsmodels summary, with the facts and then one table for each block."""

    def __init__(self, content: Content) -> None:
        super().__init__()
        self.extra_txt = "\n".join(content.notes)
        self.tables = [_Table(content.facts, title=content.title)]
        for heading, frame in content.sections.items():
            headings, *rows = Grid.of_frame(frame, heading, content.held).rows
            self.tables.append(_Table(rows, headings))

    def _grids(self) -> list[Grid]:
        return [Grid.of_table(table) for table in self.tables]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below those that are there."""
        self.extra_txt = "\n".join([self.extra_txt, *etext]).strip()


class FrameReport(_Setting, summary2.Summary):
    """The same summary, whose `tables` are DataFrames of unrounded numbers."""

    def __init__(self, content: Content) -> None:
        super().__init__()
        self.title, self.extra_txt = content.title, list(content.notes)
        self.add_df(pd.DataFrame(content.facts), index=False, header=False)
        for heading, frame in content.sections.items():
            self.add_df(frame, float_format=content.float_format)
            self.settings[-1] |= {"heading": heading, "held": content.held}

    def _grids(self) -> list[Grid]:
        first, *others = (
            Grid.of_frame(frame, **how)
            for frame, how in zip(self.tables, self.settings, strict=True)
        )
        return [first._replace(title=self.title or ""), *others]
