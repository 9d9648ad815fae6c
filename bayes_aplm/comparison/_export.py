"""Tables as LaTeX, and a report as one self-contained HTML file."""

import base64
import html
import io
import re
from typing import Any

import pandas as pd

from bayes_aplm.results._report import Summary, anonymous_html, fold, format_table, row_labels

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; } p { margin: 0.4rem 0; }
h3, summary { font-size: 1.05rem; font-weight: bold; margin: 1.6rem 0 0.4rem; }
summary { cursor: pointer; color: #555; } summary + * { margin-top: 0.6rem; }
details[open] { margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
        font-size: 14px; overflow-x: auto; margin: 0.6rem 0; }
th, td { padding: 0.15rem 0.6rem; white-space: nowrap; vertical-align: top; }
tbody th { font-weight: 500; white-space: normal; }
thead { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f4f4f4; }
figure { margin: 1rem 0; } img { max-width: 100%; max-height: 60rem; }
"""


def latex_table(table: pd.DataFrame, rule_after: int = 0) -> str:
    """A `tabular` with booktabs rules, in which every name is escaped.

    One more rule sets off the first `rule_after` rows.
    """

    def line(labels: list[Any], values: list[str]) -> str:
        texts = [str(label).translate(_LATEX) for label in labels] + values
        return ("{}" if texts[0].startswith("*") else "") + " & ".join(texts) + r" \\"

    names = [str(name).replace("_", " ").translate(_LATEX) for name in table.columns]
    header = line([name or "" for name in table.index.names], names)
    rows = zip(row_labels(table.index), format_table(table).itertuples(index=False), strict=True)
    body = [line(labels, list(map(_latex_cell, values))) for labels, values in rows]
    if 0 < rule_after < len(body):
        body.insert(rule_after, r"\midrule")
    layout = "l" * table.index.nlevels + "r" * table.shape[1]
    top = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", header, r"\midrule"]
    return "\n".join([*top, *body, r"\bottomrule", r"\end{tabular}", ""])


def _latex_cell(cell: str) -> str:
    """A table's cell in LaTeX, with true minus signs and powers of ten."""
    text = re.sub(r"(?<![\w.])-(?=\d)", "$-$", cell.translate(_LATEX))
    text = re.sub(r"(?<=\d)e([+-]\d+)", lambda m: rf"$\times 10^{{{int(m[1])}}}$", text)
    return "--" if text == "-" else text.replace("∞", r"$\infty$")


def html_figure(figure: Any, caption: str) -> str:
    """A caption, and the image embedded."""
    image, text = io.BytesIO(), html.escape(caption)
    figure.savefig(image, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


def html_page(title: str, main: Summary, parts: dict[str, Summary]) -> str:
    """A page with no script, no link and no subject's id. The `parts` are folded at its end."""
    rest = "".join(fold(name, anonymous_html(part)) for name, part in parts.items())
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>{html.escape(title)}</h1>{anonymous_html(main)}{rest}</body></html>\n"
    )
