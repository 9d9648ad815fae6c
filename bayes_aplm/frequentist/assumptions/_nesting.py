"""Whether subjects, or rows, are alike within the groups of some column that the model ignores."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._thresholds import LEVEL_OF_CHECK, LEVEL_OF_WARNING
from bayes_aplm.core._types import Floats
from bayes_aplm.design.table._crossing import Crossing
from bayes_aplm.design.table._groups import Groups, Unused
from bayes_aplm.frequentist.assumptions._finding import Finding, any_of
from bayes_aplm.results._report import and_list, p_text
from bayes_aplm.working._link_checks import Fitted


def nesting(fitted: Fitted, unused: Unused) -> Finding:
    """The checks of columns that hold the units and of those that cross them, as one finding."""
    nested, crossed = _nested(fitted, unused.groups), _crossed(fitted, unused.crossings)
    if not crossed:
        return nested
    return Finding(True, f"{nested.text} {crossed}" if nested.concern else crossed)


def _crossed(fitted: Fitted, crossings: list[Crossing]) -> str:
    """The concern, if any, from an analysis of variance of the whitened residuals."""
    if not crossings:
        return ""
    model, theta, coefficients = fitted
    design, residuals = model.design, model.pearson(coefficients)[:, None]
    scores = _normal_scores(model.structure.whiten(theta, residuals, design.rows.clusters)[0][:, 0])
    p_values = [_analysis_of_variance(scores, Groups(*own, None))[0] for own in crossings]
    if (p := any_of(min(p_values), len(crossings))) >= LEVEL_OF_WARNING:
        return ""
    name, codes = crossings[int(np.argmin(p_values))]
    return (
        f"Rows are alike within the {codes.max() + 1:,} values of {name}, which cross the "
        f"{design.unit_noun} ({p_text(p)}). Errors are then too small for whatever belongs to the "
        f"{name}. Pass crossed_with={name!r}."
    )


def _nested(fitted: Fitted, groups: list[Groups]) -> Finding:
    """A one-way analysis of variance of the units' levels, for each column."""
    outer = fitted.model.design.schedule.nested_in
    who = f"units of {outer}" if outer else fitted.model.design.noun[1]
    if fitted.model.design.absorbs_subjects:
        return Finding(False, "The fixed effects absorb any level that subjects share.")
    if not groups:
        return Finding(False, f"No column outside the formula puts the {who} in groups.")
    levels = _levels(fitted)
    p_values, shares = np.array([_analysis_of_variance(levels, own) for own in groups]).T
    # A site's size groups the subjects as its name does, or more coarsely.
    alike = np.flatnonzero(p_values * len(groups) < LEVEL_OF_CHECK)
    strongest = [k for k in alike if shares[k] >= 0.8 * shares[alike].max()]
    k = max(strongest, key=lambda k: (groups[k].codes.max(), groups[k].numbers is None), default=0)
    best, share = groups[k], shares[k]
    p = any_of(p_values[k] if len(alike) else p_values.min(), len(groups))
    if not len(alike):
        names = and_list(own.name for own in groups)
        return Finding(False, f"The {who} are not clearly alike within {names} ({p_text(p)}).")
    remedy = f"pass nested_in={best.name!r}{f' in place of {outer!r}' if outer else ''}"
    return Finding(
        True,
        f"The {who} are alike within the {best.codes.max() + 1:,} groups of {best.name}, which "
        f"hold {share:.0%} of the variance between them ({p_text(p)}). Errors are then too small, "
        f"above all for what a whole group shares. If these are units such as sites, {remedy}. "
        "If it is a covariate, add it to the formula.",
    )


def _levels(fitted: Fitted) -> Floats:
    """The normal scores of each unit's standardised level, 1'V⁻¹r/√(1'V⁻¹1)."""
    model, theta, coefficients = fitted
    residuals = model.pearson(coefficients)
    both = np.column_stack([np.ones(len(residuals)), residuals])
    white = model.structure.whiten(theta, both, model.design.rows.clusters)[0]
    sums = model.grouping.units.sums(white * white[:, :1])
    return _normal_scores(sums[:, 1] / np.sqrt(sums[:, 0]))


def _normal_scores(values: Floats) -> Floats:
    ranks = pd.Series(values).rank().to_numpy()
    return special.ndtri((ranks - 0.5) / len(ranks))


def _analysis_of_variance(levels: Floats, groups: Groups) -> tuple[float, float]:
    """The p-value and the intraclass correlation. A line in a number is no sign of nesting."""
    codes, own = groups.codes[groups.codes >= 0], levels[groups.codes >= 0]
    sizes, trend = np.bincount(codes), np.ones((len(codes), 1))
    if groups.numbers is not None and np.isfinite(groups.numbers).all():
        trend = np.column_stack([trend, (groups.numbers - groups.numbers.mean())[codes]])
    means = (np.bincount(codes, own) / sizes)[codes]
    freedom = len(sizes) - trend.shape[1], len(codes) - len(sizes)
    between = ((means - trend @ np.linalg.lstsq(trend, means)[0]) ** 2).sum() / freedom[0]
    within = max(((own - means) ** 2).sum() / freedom[1], 1e-12)
    typical = (len(codes) - sizes @ sizes / len(codes)) / (len(sizes) - 1)
    share = (between - within) / (between + (typical - 1) * within)
    return float(special.fdtrc(*freedom, between / within)), float(share)
