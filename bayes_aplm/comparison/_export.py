"""Tables as LaTeX, and a report as one self-contained HTML file."""

import base64
import html
import io
from typing import Any

import pandas as pd

from bayes_aplm.results._report import Summary, format_table

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.25rem; margin-top: 2.5rem; }
h3 { font-size: 1.05rem; margin: 1.6rem 0 0.4rem; } p { margin: 0.4rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
        font-size: 14px; overflow-x: auto; margin-bottom: 0.6rem; }
th, td { padding: 0.15rem 0.5rem; text-align: right; white-space: nowrap; }
tbody th { text-align: left; font-weight: 500; white-space: normal; overflow-wrap: anywhere;
           min-width: 7rem; vertical-align: top; }
thead { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f4f4f4; } img { max-width: 100%; }
"""


def latex_table(table: pd.DataFrame) -> str:
    """A `tabular` with booktabs rules, in which every name is escaped."""

    def line(cells: list[Any]) -> str:
        texts = [str(cell).translate(_LATEX) for cell in cells]
        texts[1:] = [
            "--" if t == "-" else f"$-${t[1:]}" if t.startswith("-") else t for t in texts[1:]
        ]
        return ("{}" if texts[0].startswith("*") else "") + " & ".join(texts) + r" \\"

    header = line(
        [table.index.name or "", *(str(name).replace("_", " ") for name in table.columns)]
    )
    body = [line(list(row)) for row in format_table(table).itertuples()]
    top = [rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}", r"\toprule", header, r"\midrule"]
    return "\n".join([*top, *body, r"\bottomrule", r"\end{tabular}", ""])


def html_figure(figure: Any, caption: str) -> str:
    """A caption, and the image embedded."""
    image, text = io.BytesIO(), html.escape(caption)
    figure.savefig(image, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<p>{text}</p><img alt="{text}" src="{source}">'


def html_page(title: str, main: Summary, figures: list[str], parts: dict[str, Summary]) -> str:
    """A page with no script and no link."""
    rest = "".join(
        f"<h2>{html.escape(name)}</h2>{part._repr_html_()}" for name, part in parts.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>{html.escape(title)}</h1>{main._repr_html_()}"
        f"<h2>{'Figures' if len(figures) > 1 else 'Figure'}</h2>{''.join(figures)}"
        f"{rest}</body></html>\n"
    )
