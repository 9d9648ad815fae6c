"""Estimates, errors and tests that are pooled over imputed tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_aplm.core._notes import first_of_each_topic
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.inference._tests import hypotheses, term_blocks, upper_tail
from bayes_aplm.frequentist.inference._unpenalised import FromRows, Unpenalised
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._gls import Point
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._rubin import barnard_rubin, between, joint_freedom, mean_solution


def pooled(normals: Sequence[Normal], expansion: Expansion) -> Normal:
    """The mean estimate, with the covariance W̄ + (1 + 1/m)B.

    The degrees of freedom for complete data are those of the first table.
    """
    first, m = normals[0], len(normals)
    if m == 1:
        return first
    estimates = np.array([own.mean for own in normals])
    spread = between(first.own(estimates))

    def mean(name: str, further: Floats | float) -> Floats | None:
        parts = [part for own in normals if (part := getattr(own, name)) is not None]
        return np.mean(parts, axis=0) + further if parts else None

    found = replace(
        first,
        mean=estimates.mean(axis=0),
        covariance=np.mean([own.covariance for own in normals], axis=0) + spread,
        theta=np.vstack([own.theta for own in normals]),
        unseen=mean("unseen", 0.0),
        model=mean("model", spread),
        floor=mean("floor", spread),
        between=spread,
        overlap=mean("overlap", 0.0),
    )
    shares, by_curve = np.zeros(expansion.width), dict(first.curve_freedom)
    shares[: expansion.n_linear] = found.missing_information(expansion.coefficients().rows)
    for curve in expansion.curves:
        share = found.missing_information(expansion.curve(curve, curve.grid()).rows).mean()
        place = expansion.slices[curve.smooth]
        shares[place] = np.maximum(shares[place], share)
        if curve.name in by_curve:
            by_curve[curve.name] = float(barnard_rubin(by_curve[curve.name], share, m))
    return replace(found, freedom=barnard_rubin(first.freedom, shares, m), curve_freedom=by_curve)


def unpenalised(
    model: WorkingModel, se: str, support: Ints | None, thetas: Floats | None, sparse: bool = True
) -> "Unpenalised | Pooled":
    """`Unpenalised`, pooled if there are imputed tables. `thetas` has a row for each table."""
    if model.design.imputation is None:
        return Unpenalised(model, se, support, None if thetas is None else thetas[0], sparse)
    return Pooled(model, se, support, thetas, sparse)


class Pooled(FromRows):
    """The `Unpenalised` model of each imputed table, by Rubin's rules."""

    def __init__(
        self,
        model: WorkingModel,
        se: str,
        support: Ints | None,
        thetas: Floats | None,
        sparse: bool,
    ) -> None:
        normals, self._solutions, self.notes = [], [], []
        for k, table in enumerate(tracked(model.completed(), "Imputed tables")):
            theta = None if thetas is None else thetas[k]
            own = Unpenalised(table, se, support, theta, sparse, freedom=k == 0)
            normals.append(own.normal)
            self._solutions.append(own.point.full)
            self.notes += own.notes
            if k == 0:
                self._first = own
        self.expansion, self.normal = model.expansion, pooled(normals, model.expansion)
        self.notes = first_of_each_topic(self.notes)

    @property
    def first(self) -> Unpenalised:
        return self._first

    def freedom(self, gradient: Floats) -> Floats:
        shares = self.normal.missing_information(gradient)
        return barnard_rubin(self.first.freedom(gradient), shares, len(self._solutions))

    def test(self, contrasts: Floats, null: float = 0.0) -> Floats:
        """D1 (Li et al. 1991): Wald's F by the variance within the tables, over 1 + r, where r is
        the mean relative increase in variance."""
        normal, contrasts = self.normal, self.first.testable(contrasts)
        assert normal.between is not None
        floor = None if normal.floor is None else normal.floor - normal.between
        within = replace(normal, covariance=normal.covariance - normal.between, floor=floor)
        d, complete, statistic, p = self.first.test_by(within, contrasts, null)
        if np.isnan(p):
            return np.array([d, complete, statistic, p])
        own = normal.own(contrasts)
        ratios = np.linalg.solve(own @ within.covariance @ own.T, own @ normal.between @ own.T)
        increase = float(ratios.trace() / d) / within.counted_once(contrasts)
        freedom = joint_freedom(complete, increase, int(d), len(self._solutions))
        statistic /= 1 + increase
        return np.array([d, freedom, statistic, upper_tail(int(d), freedom, statistic)])

    @cached_property
    def tests(self) -> dict[str, Floats]:
        point, at = Point.unpenalised(mean_solution(self._solutions)), self.first.regression.columns
        tested = list(hypotheses(term_blocks(self.expansion), point, at))
        return {block.label: self.test(rows) for block, rows in tracked(tested, "Tests")}

    @property
    def likelihood(self) -> dict[str, float]:
        raise APLMError(f"{self.expansion.design.lacks_likelihood}.")
