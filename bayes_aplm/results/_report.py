"""One description of a report, rendered as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Note

_WIDTH = 96
_MOST_NAMES = 8


class Section(NamedTuple):
    """A heading, then a table if there is one, then paragraphs."""

    heading: str
    table: pd.DataFrame | None = None
    lines: Sequence[str | Note] = ()
    folded: bool = False
    """Whether HTML shows the heading alone, until it is clicked."""
    figure: str = ""
    """Markup that follows the paragraphs in HTML."""
    lead: Sequence[str] = ()
    """Paragraphs that come before the table."""


class Summary(str):
    """A report: plain text when printed, with tables in a notebook."""

    _html: str
    _sections: list[Section]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def format_cell(value: Any, column: object = None) -> str:
    """Four significant digits, without an exponent for everyday sizes; a dash if there is none."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if column in ("p_value", "p_holm", "p_fdr"):
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column == "missing_information":
        return f"{value:.0%}"
    if column in ("r_hat", "inclusion", "prior_inclusion", "frequency"):
        return f"{value:.3f}"
    if value == 0 or column == "ess" or 1e3 <= abs(value) < 1e7:
        return f"{value + 0.0:.0f}"
    return f"{value:#.4g}"


def p_text(p: float) -> str:
    """A p-value in a sentence, such as `p = 0.0312`."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.4f}" if p < 0.1 else f"p = {p:.2f}"


def label_text(label: Any) -> str:
    """A subject's id, which may have several parts."""
    parts = label if isinstance(label, tuple) else (label,)
    return "/".join(f"{part:.15g}" if isinstance(part, float) else str(part) for part in parts)


def and_list(names: Iterable[str]) -> str:
    """Names in a sentence, such as `a, b and c`."""
    if len(shown := list(dict.fromkeys(names))) > _MOST_NAMES:
        shown[_MOST_NAMES - 1 :] = [f"{len(shown) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def format_interval(estimate: float, lower: float, upper: float) -> str:
    """All three to the same decimal place: about a hundredth of the interval's width."""
    ends = [value for value in (estimate, lower, upper) if math.isfinite(value)]
    width = upper - lower if math.isfinite(upper - lower) else 0
    size = width or max(map(abs, ends), default=0) or 1
    places = max(2 - math.floor(math.log10(size)), 0)
    style = f"z.{places}f"
    if places > 6 or size >= 1e7:
        style = f".{min(3 + max(math.floor(math.log10(max(map(abs, ends)) / size)), 0), 12)}g"
    return f"{estimate:{style}} ({lower:{style}}, {upper:{style}})".replace("inf", "∞")


def interval_text(table: pd.DataFrame, prefix: str = "") -> list[str]:
    """Each row's estimate and interval in one cell."""
    rows = table[[prefix + name for name in ("estimate", "lower", "upper")]].to_numpy()
    return [format_cell(row[0]) if np.isnan(row).any() else format_interval(*row) for row in rows]


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text."""
    cells = [[format_cell(value, name) for value in values] for name, values in table.items()]
    return pd.DataFrame(cells, index=table.columns, columns=table.index, dtype=object).T


def render(sections: list[Section], anonymous: bool = False) -> Summary:
    """The sections that have something to say."""

    def words(line: str | Note) -> str:
        return line if isinstance(line, str) else (line.anonymous if anonymous else line).text

    text, markup = [], []
    for heading, table, lines, folded, figure, lead in sections:
        paragraphs = dict.fromkeys(map(words, lines))
        parts: list[str | pd.DataFrame] = [*lead]
        parts += [] if table is None or table.empty else [format_table(table)]
        if not (parts := [*parts, *paragraphs]) and not figure:
            continue
        block, body = [heading, "-" * len(heading)], ""
        for part in parts:
            if isinstance(part, str):
                block.append(textwrap.fill(part, _WIDTH, subsequent_indent="  "))
                body += f"<p>{html.escape(part)}</p>"
                continue
            shown = part.rename_axis(index=None) if part.index.nlevels == 1 else part
            with pd.option_context("display.max_colwidth", None):
                block.append(shown.to_string())
            body += _html_table(shown)
        body += figure
        markup.append(fold(heading, body) if folded else f"<h3>{html.escape(heading)}</h3>{body}")
        text.append("\n".join(block))
    summary = Summary("\n\n".join(text))
    # These classes stop Jupyter from reading dollar signs in a term's name as mathematics.
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(markup)}</div>'
    summary._sections = sections
    return summary


def anonymous_html(summary: Summary) -> str:
    """A report's markup, with notes that name no subject and no row."""
    return render(summary._sections, anonymous=True)._html


def fold(heading: str, markup: str) -> str:
    """HTML that shows its heading alone, until it is clicked."""
    return f"<details><summary>{html.escape(heading)}</summary>{markup}</details>"


def row_labels(index: pd.Index) -> list[list[str]]:
    """Each row's labels as text. An outer one that repeats the row above is left blank."""
    rows = [list(map(str, row)) for row in (index if index.nlevels > 1 else zip(index))]
    return [
        [
            "" if k < len(row) - 1 and row[: k + 1] == above[: k + 1] else cell
            for k, cell in enumerate(row)
        ]
        for row, above in zip(rows, [[], *rows], strict=False)
    ]


def _html_table(table: pd.DataFrame) -> str:
    """One row of headers, each aligned as its column is."""

    def row(labels: Iterable[Any], values: Iterable[Any], tag: str) -> str:
        cells = [("th", "left", label) for label in labels] + [(tag, "right", v) for v in values]
        return "".join(
            f'<{tag} style="text-align: {side}">{html.escape(str(cell))}</{tag}>'
            for tag, side, cell in cells
        )

    head = row((name or "" for name in table.index.names), table.columns, "th")
    rows = zip(row_labels(table.index), table.itertuples(index=False), strict=True)
    body = "".join(f"<tr>{row(labels, values, 'td')}</tr>" for labels, values in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


class Reported:
    """Shows an object as its summary, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
