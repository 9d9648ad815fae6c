"""One description of a report, rendered as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WIDTH = 96


class Section(NamedTuple):
    """A heading, then a table if there is one, then paragraphs."""

    heading: str
    table: pd.DataFrame | None = None
    lines: Iterable[str] = ()


class Summary(str):
    """A report: plain text when printed, with tables in a notebook."""

    _html: str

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
    if column in ("r_hat", "inclusion", "frequency"):
        return f"{value:.3f}"
    if value == 0 or column == "ess" or 1e3 <= abs(value) < 1e7:
        return f"{value + 0.0:.0f}"
    return f"{value:#.4g}"


def format_interval(estimate: float, lower: float, upper: float) -> str:
    """All three to the same decimal place: about a hundredth of the interval's width."""
    size = upper - lower or abs(estimate) or 1
    places = max(2 - math.floor(math.log10(size)), 0)
    style = f"z.{places}f" if places <= 6 and size < 1e7 else ".3g"
    return f"{estimate:{style}} ({lower:{style}}, {upper:{style}})"


def interval_text(table: pd.DataFrame, prefix: str = "") -> list[str]:
    """Each row's estimate and interval in one cell."""
    rows = table[[prefix + name for name in ("estimate", "lower", "upper")]].to_numpy()
    return [format_cell(row[0]) if np.isnan(row).any() else format_interval(*row) for row in rows]


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text."""
    cells = [[format_cell(value, name) for value in values] for name, values in table.items()]
    return pd.DataFrame(cells, index=table.columns, columns=table.index, dtype=object).T


def render(sections: Iterable[Section]) -> Summary:
    """The sections that have something to say."""
    text, markup = [], []
    for heading, table, paragraphs in sections:
        lines = list(paragraphs)
        shown = None if table is None or table.empty else format_table(table)
        if shown is None and not lines:
            continue
        block = [heading, "-" * len(heading)]
        markup.append(f"<h3>{html.escape(heading)}</h3>")
        if shown is not None:
            if shown.index.nlevels == 1:
                shown = shown.rename_axis(index=None)
            with pd.option_context("display.max_colwidth", None):
                block.append(shown.to_string())
                markup.append(shown.to_html(border=0))
        block += [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]
        markup += [f"<p>{html.escape(line)}</p>" for line in lines]
        text.append("\n".join(block))
    summary = Summary("\n\n".join(text))
    # These classes stop Jupyter from reading dollar signs in a term's name as mathematics.
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(markup)}</div>'
    return summary


class Reported:
    """Shows an object as its summary, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
