"""The section of a report that says which terms matter."""

import pandas as pd

from bayes_aplm.comparison._side_by_side import SideBySide
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.results._report import Section, and_list, p_text

_SHAPES = {"absent": "absent", "linear": "a straight line", "nonlinear": "curved"}
_USUAL = 0.05


def verdict_section(
    both: SideBySide, fit: FitEvidence, terms: pd.DataFrame, p: pd.Series
) -> Section:
    """The section on the `formula_terms` in `terms`. `p` has the p-values of the fit's tests."""
    ours, theirs, free = terms["fit_selected"], terms["posterior_selected"], ~terms["kept"]
    verdicts = {
        "Selected by both the fit and the posterior": free & ours & theirs,
        "By the fit only": ours & ~theirs,
        "By the posterior only": theirs & ~ours,
    }
    lines = [f"{who}: {and_list(terms.index[at])}." for who, at in verdicts.items() if at.any()]
    if not (free & (ours | theirs)).any() and not both.formula_terms["kept"].all():
        lines.append("Neither the fit nor the posterior selects any candidate.")
    table = terms.filter(items=["fit_selected", "posterior_selected", "inclusion"]).astype(object)
    table = table.rename(columns=lambda name: name.removesuffix("_selected")).mask(
        terms["kept"], axis=0
    )
    table.loc[terms["kept"], ["fit", "posterior"]] = "kept"
    key = "inclusion is the posterior probability that the term is in the model"
    before = both.posterior.selection.get("prior_inclusion", pd.Series()).filter(terms.index[free])
    if len(starts := {f"{value:.2g}" for value in before}) > 1:
        table["prior_inclusion"] = before
        key += ", and prior_inclusion is that before the data"
    elif starts:
        key += f", which was {starts.pop()} before the data"
    key = f"{key}. " if "inclusion" in table else ""
    key += (
        f"p_value tests the whole term {fit.source}, and is not adjusted for the number of terms."
    )
    table["p_value"] = p
    paragraphs = [lines if fit.selects else [], _shapes(both, fit, p)]
    if len(terms):
        paragraphs.append([key, *_seeming_conflicts(fit, terms, table["p_value"])])
    return Section("Which terms matter", table, [" ".join(own) for own in paragraphs if own])


def _shapes(both: SideBySide, fit: FitEvidence, p: pd.Series) -> list[str]:
    if "fit_class" not in both.smooths:
        return []
    lines, classes = [], (both.fit.smooths["class"], both.posterior.smooths["class"])
    for smooth, ours, theirs in zip(fit.smooths.itertuples(), *classes, strict=True):
        judged = fit.blocks["open"][fit.blocks["term"] == smooth.label].any()
        if ours == theirs == "absent" or not judged:
            continue
        what = smooth.label
        if smooth.by:
            what += f", which is how the effect of {smooth.by} changes with {smooth.column},"
        shape = _SHAPES[ours]
        if ours != theirs:
            shape += f" in the fit and {_SHAPES[theirs]} in the posterior"
        if ours != "nonlinear" and (bend := p.get(f"{smooth.label} non-linear", 1)) < _USUAL:
            shape += f": a test finds some bend ({p_text(bend)}), but selection asks for more"
        lines.append(f"{what} is {shape}.")
    return lines


def _seeming_conflicts(fit: FitEvidence, terms: pd.DataFrame, p: pd.Series) -> list[str]:
    """Sentences on numbers of the report that answer different questions."""
    lines, blocks = [], fit.blocks
    pairs = [(row.term, blocks["term"][k]) for row in blocks.itertuples() for k in row.margins]
    if below := [low for high, low in pairs if low != high and low in terms.index]:
        lines.append(
            f"The test of {and_list(below)} leaves out the interactions above, while an effect "
            "includes them, so their p-values differ."
        )
    if len(dropped := terms.index[~terms["fit_selected"] & (p < _USUAL)]):
        lines.append(
            f"Selection asks for more than p < 0.05, so the fit drops {and_list(dropped)}."
        )
    weak = terms.index[terms["fit_selected"] & ~terms["kept"] & (p > _USUAL)]
    if len(weak):
        lines.append(
            f"The fit selects {and_list(weak)} beside the selected terms alone, or as the margin "
            "of one, while the test allows for every candidate."
        )
    return lines
