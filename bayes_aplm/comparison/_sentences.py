"""What a comparison's tables show, in words."""

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import FAR
from bayes_aplm.results._report import format_cell


def describe_selection(found: pd.Series, selects: bool) -> str:
    """A sentence on the selection measures of `Comparison.agreement`."""
    total = int(found[["both", "fit_only", "posterior_only", "neither"]].sum())
    if not selects:
        text = "This fit has no penalty and selects nothing, so only the intervals are compared."
        if not np.isnan(found["overlap"]):
            text += f" On average they overlap by {found['overlap']:.0%}."
        return text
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


def describe_dropped(terms: pd.DataFrame) -> list[str]:
    covers = terms.loc[~terms["fit_selected"], "covers_zero"]
    if covers.empty:
        return []
    rest = "" if covers.all() else f" It excludes 0 for {', '.join(covers.index[~covers])}."
    return [
        f"The posterior interval covers 0 for {covers.sum()} of the {len(covers)} dropped "
        f"term(s).{rest}"
    ]


def describe_curves(smooths: pd.DataFrame, labels: pd.Series) -> list[str]:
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


def describe_disagreements(reasons: pd.DataFrame, blocks: pd.DataFrame, by_term: bool) -> list[str]:
    """A line for each term that has `reasons`. `blocks` are the fit's."""
    lines, chosen = [], blocks.query("selected")
    in_fit = {*chosen["label"], *(chosen["term"] if by_term else ())}
    for term, own in reasons.groupby("term", sort=False):
        side = "fit" if term in in_fit else "posterior"
        verdict = "" if (own["kind"] == FAR).all() else f" only the {side} selects it."
        lines.append(f"{term}:{verdict} {' '.join(own['sentence'])}")
    return lines
