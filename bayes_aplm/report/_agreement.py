"""The section of a report on how far the two agree, and the lines on their disagreements."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_aplm.comparison._side_by_side import SideBySide
from bayes_aplm.core._notes import FAR
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.results._report import Section, format_cell, format_interval

_KEY = (
    "* selected. overlap: the length that the intervals share over the length that they cover. "
    "width_ratio: the posterior's width over the fit's."
)
_PARTS_KEY = (
    "The fit's estimate and the four parts add up to the posterior mean. penalty undoes the fit's "
    "selection and shrinkage. covariance and smoother put the posterior's in place of the fit's. "
    "prior is the rest."
)
_MOST_DECOMPOSED = 12


def agreement_section(both: SideBySide, fit: FitEvidence, terms: pd.DataFrame) -> Section:
    """The measures of selection, the intervals of the columns in `terms`, and the curves."""
    table = pd.DataFrame(
        {side: _intervals(terms, side) for side in ("fit", "posterior")}, terms.index
    )
    table = table.join(terms.filter(items=["overlap", "width_ratio", "frequency"]))
    key = f"{_KEY} The fit's are found {fit.source}." if fit.debiased else _KEY
    lines = [key] if len(terms) else []
    lines += _describe_curves(both.smooths, fit.curves["label"])
    heading = f"Agreement, and coefficients with {100 * both.level:g}% intervals"
    lead = [_describe_selection(both.agreement, fit.selects)]
    return Section(heading, table, lines, folded=True, lead=lead)


def _intervals(terms: pd.DataFrame, side: str) -> list[str]:
    centres = terms.get(f"{side}_debiased", terms[f"{side}_estimate"])
    ends = (terms[f"{side}_{name}"] for name in ("lower", "upper", "selected"))
    return [
        "dropped  "
        if np.isnan(lower)
        else f"{format_interval(centre, lower, upper)} {'*' if selected else ' '}"
        for centre, lower, upper, selected in zip(centres, *ends, strict=True)
    ]


def _describe_selection(found: pd.Series, selects: bool) -> str:
    """A sentence on the selection measures of `Comparison.agreement`."""
    total = int(found[["both", "fit_only", "posterior_only", "neither"]].sum())
    if not selects:
        return "This fit has no penalty and selects nothing, so only the intervals are compared."
    if total == 0:
        return "No term is open to selection, so the measures of agreement are undefined."
    jaccard, kappa = f"{found['jaccard']:.2f}", f"{found['kappa']:.2f}"
    if np.isnan(found["jaccard"]):
        jaccard = "undefined (neither selects a term)"
    if np.isnan(found["kappa"]):
        kappa = "undefined (both treat all terms alike)"
    same = int(found["both"] + found["neither"])
    share = f"{same} of {total} terms ({found['share']:.0%})"
    return f"They agree on {share}. Jaccard {jaccard}; kappa {kappa}."


def _describe_curves(smooths: pd.DataFrame, labels: pd.Series) -> list[str]:
    lines = []
    for name, (apart, shared) in smooths[["apart", "overlap"]].iterrows():
        if np.isnan(shared):
            lines.append(f"{labels[name]}: the fit drops it.")
            continue
        where = ", ".join(f"from {format_cell(low)} to {format_cell(high)}" for low, high in apart)
        lines.append(
            f"{labels[name]}: the bands {f'part {where}' if apart else 'overlap everywhere'}."
        )
    return lines


def decomposition_section(
    both: SideBySide, fit: FitEvidence, figure: Callable[[str], str]
) -> Section:
    """The decomposition of the columns that only one side selects, or whose estimates lie over a
    standard error apart. It is empty if there are none, or if it cannot be found."""
    heading, terms = "Where the differences in the estimates come from", both.terms
    if (full := fit.full_model) is None:
        return Section(heading)
    gaps = (terms["posterior_estimate"] - terms["fit_estimate"]).abs() / full["robust_se"][
        terms.index
    ]
    shown = gaps[(gaps > 1) | (~terms["agree"] & fit.selects)].nlargest(_MOST_DECOMPOSED).index
    if shown.empty:
        return Section(heading)
    try:
        parts = both.decomposition.loc[terms.index.intersection(shown, sort=False)]
    except APLMError:  # a file may lack the rows, or the covariance's code
        return Section(heading)
    ends = (terms[f"{side}_estimate"].rename(side) for side in ("fit", "posterior"))
    table = pd.concat([next(ends), parts, next(ends)], axis=1, join="inner")
    return Section(heading, _rounded(table), [_PARTS_KEY], figure=figure("decomposition"))


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Each row as text, with the decimals that give its largest number three digits."""

    def cells(row: pd.Series) -> pd.Series:
        decimals = max(2 - int(np.floor(np.log10(row.abs().max() or 1))), 0)
        return row.map(lambda value: f"{value:z.{decimals}f}")

    return table.apply(cells, axis=1)


def describe_disagreements(reasons: pd.DataFrame, blocks: pd.DataFrame, by_term: bool) -> list[str]:
    """A line for each term that has `reasons`. `blocks` are the fit's."""
    lines, chosen = [], blocks.query("selected")
    in_fit = {*chosen["label"], *(chosen["term"] if by_term else ())}
    for term, own in reasons.groupby("term", sort=False):
        side = "fit" if term in in_fit else "posterior"
        verdict = "" if (own["kind"] == FAR).all() else f" only the {side} selects it."
        lines.append(f"{term}:{verdict} {' '.join(own['sentence'])}")
    return lines
