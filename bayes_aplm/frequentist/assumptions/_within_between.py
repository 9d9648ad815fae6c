"""Whether a covariate has one effect within subjects and another between them (Mundlak 1978)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._thresholds import LEVEL_OF_CHECK
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.formula._expressions import SUBJECT_MEAN
from bayes_aplm.design.formula._terms import Term
from bayes_aplm.frequentist.assumptions._finding import Finding, any_of, unchecked
from bayes_aplm.frequentist.inference._tests import wald
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.results._report import and_list, p_text
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._gls import Point
from bayes_aplm.working._two_way import corrected


class _Varying(NamedTuple):
    term: Term
    means: Floats
    """For each row, its subject's mean of the standardised columns, or of a smooth's argument."""


def within_between(source: Unpenalised, used: Covariance, selected: list[str]) -> Finding:
    """The subjects' means of such terms join the model, and each term's are tested by CR2."""
    design = source.expansion.design
    subjects = design.noun[1]
    if design.absorbs_subjects or not (varying := _varying(source)):
        return Finding(False, f"No term mixes an effect within {subjects} with one between them.")
    predictors, room = Predictors(design), len(source.regression.units) / 3
    if sum(own.means.shape[1] for own in varying) > room:
        varying = [v for v in varying if {*predictors.read_by([v.term.label])} <= {*selected}]
    ends = np.cumsum([source.regression.width, *(own.means.shape[1] for own in varying)])
    who = design.unit_noun
    if not 0 < ends[-1] - ends[0] <= room:
        return unchecked(f"there are too few {who} for the covariates that vary over time.")
    means = np.hstack([own.means for own in varying])
    regression = source.model.augmented(source.regression.columns, means)
    point = Point.unpenalised(regression.solve(source.point.full.theta))
    small, rows = corrected(regression, point), np.eye(regression.width)
    normal = Normal(
        point.coefficients, small.covariance(), np.empty(0), np.empty(0), overlap=small.overlap
    )
    tests = (wald(rows[a:b], normal, small, regression.columns) for a, b in pairwise(ends))
    p = np.array([any_of(test[-1], len(varying)) for test in tests])
    if np.isnan(p).all():
        return unchecked(f"there are too few {who} for a robust test.")
    k, names = int(np.nanargmin(p)), [own.term.variables[0].name for own in varying]
    if p[k] >= LEVEL_OF_CHECK:
        return Finding(
            False,
            f"The effects of {and_list(names)} do not clearly differ within and between {subjects} "
            f"({p_text(p[k])}).",
        )
    found = [names[j] for j in np.argsort(p) if p[j] < LEVEL_OF_CHECK]
    figure = _two_effects(source, varying[k].term, point.coefficients, int(ends[k]))
    remedy = f"Pass fixed_effects={design.subject_columns!r}"
    if design.family.reweighted:
        added = " + ".join(f"{SUBJECT_MEAN}({name})" for name in found[:8])
        chosen = used._orderless or design.covariance_choice
        remedy = f"Add {added} to the formula" + ' and pass covariance="exchangeable"' * (
            not chosen
        )
    return Finding(
        True,
        f"The effect of {and_list(found)} within {subjects} is not the one between them, and the "
        f"estimate mixes the two. For {names[k]}, {figure}Mundlak's test has {p_text(p[k])}. "
        f"{remedy}, which gives the effect within {subjects}.",
    )


def _varying(source: Unpenalised) -> list[_Varying]:
    """The main effects that vary within subjects, and whose means add something to the model.

    The time is left out: its mean tells who left early, which is the check of dropout.
    """
    design, matrix, found = source.expansion.design, source.model.matrix, []
    clusters, predictors, used = design.rows.clusters, Predictors(design), source.regression.columns
    basis = np.linalg.qr(matrix[:, used])[0]
    for term in source.expansion.terms:
        if len(term.variables) > 1 or not np.isin(term.columns, used).any():
            continue
        own = matrix[:, term.columns] if term.smooth is None else design.rows.z[:, [term.smooth]]
        reads = predictors.reads[term.variables[0]]
        if clusters.constant(own).any() or any(map(predictors.follows_time, reads)):
            continue
        if term.smooth is not None:
            own = (own - own.mean()) / own.std()
        means = clusters.averages(own)[clusters.membership]
        left, sizes, _ = np.linalg.svd(means - basis @ (basis.T @ means), full_matrices=False)
        if sizes[-1] ** 2 > 1e-6 * len(own):
            basis = np.hstack([basis, left])
            found.append(_Varying(term, means))
    return found


def _two_effects(source: Unpenalised, term: Term, coefficients: Floats, at: int) -> str:
    """A clause, if the term is one column with no interaction. Its mean's place is `at`."""
    expansion, design = source.expansion, source.expansion.design
    above = any(term.label in other.margins for other in expansion.terms)
    if term.smooth is not None or len(term.columns) > 1 or above:
        return ""
    unit = design.family.scale / design.scaling.x_scale[term.columns[0]]
    within = unit * coefficients[np.searchsorted(source.regression.columns, term.columns[0])]
    return (
        f"the coefficient is {within:.3g} within and {within + unit * coefficients[at]:.3g} "
        "between, and "
    )
