"""The model without a penalty, from which a fit's means, effects, tests and likelihood come."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_aplm.core._arguments import LEVEL, choice
from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._estimands import Estimand, Ratio
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import Basis
from bayes_aplm.frequentist.inference._errors import missed_variance, small_sample, uncertainty
from bayes_aplm.frequentist.inference._intervals import agreeing_intervals
from bayes_aplm.frequentist.inference._tests import hypotheses, term_blocks, wald
from bayes_aplm.results._averages import Averages, Population
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._uncertainty import Normal, enclosing, unlinked
from bayes_aplm.storage._refusal import not_saved
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._deviance import Deviance
from bayes_aplm.working._gls import Point
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import solve_model
from bayes_aplm.working._sandwich import robust_meats


@stored("unpenalised")
@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a file without rows keeps of an `Unpenalised`."""

    bases: tuple[Basis, ...]
    normal: Normal
    tests: dict[str, Floats] | None
    likelihood: dict[str, float] | None
    coefficients: Floats | None = None
    """The coefficients' `wald_table`, where `normal` alone does not give it."""


def wald_table(normal: Normal, expansion: Expansion, at: Ints) -> Floats:
    """For the linear columns `at`, rows of (estimate, se, degrees of freedom, p-value)."""
    estimand, freedom = expansion.coefficients(at), normal.freedom[at]
    estimate, se = normal.interval(estimand, LEVEL, freedom).T[:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        p = normal.p_values(estimand.rows, estimate / se, freedom)
    return np.column_stack([estimate, se, freedom, p])


class Answers(ABC):
    """Means, effects, tests and the likelihood of a fit."""

    expansion: Expansion
    normal: Normal
    confounded: Collection[str] = ()
    """The terms that have no test because other candidates reproduce them."""
    lacks_root = False
    """Whether the estimating equations of some question's model did not converge."""

    @property
    @abstractmethod
    def tests(self) -> dict[str, Floats]:
        """(d, denominator df, F, p) by term."""

    @property
    @abstractmethod
    def likelihood(self) -> dict[str, float]:
        """REML's log-likelihood for the columns in the data's units, and nlme's AIC and BIC."""

    @abstractmethod
    def freedom(self, gradient: Floats) -> Floats:
        """The degrees of freedom of each row."""

    @property
    def estimate(self) -> Floats:
        return self.normal.mean

    @property
    def has_freedom(self) -> bool:
        """Whether its intervals are t intervals."""
        return bool(np.isfinite(self.normal.freedom).any())

    def coefficients(self, at: Ints) -> Floats:
        """The `wald_table` of some linear columns, in increasing order."""
        table = wald_table(self.normal, self.expansion, at)
        return self.by_deviance(table, self.expansion.coefficients(at).rows)

    def by_deviance(self, table: Floats, gradient: Floats) -> Floats:
        """A `wald_table` with the deviance's test in those rows that nearly separate the events."""
        return table

    @one_blas_thread()
    def infer(self, estimand: Estimand, level: float, simultaneous: bool) -> Noted:
        """A function of dropped coefficients alone has no interval."""
        is_ratio, normal, (estimand, link) = (
            isinstance(estimand, Ratio),
            self.normal,
            estimand.linked,
        )
        gradient = estimand.gradient(normal.mean)
        values = normal.interval(estimand, level, freedom := self.freedom(gradient))
        sizes = np.abs(estimand.rows)  # what cancels in an average leaves rounding error
        real = (sizes * (normal.mean != 0)).max(axis=1) > 1e-10 * sizes.max(axis=1)
        varied = values[:, 1] > 0
        p = normal.p_values(
            gradient, values[:, 0] / np.where(varied, values[:, 1], np.nan), freedom
        )
        if is_ratio:
            found = self.by_deviance(np.column_stack([values[:, :2], freedom, p]), gradient)
            values, (freedom, p) = agreeing_intervals(found, level), found.T[2:]
        if (varies := real & varied).sum() > 1 and simultaneous:
            values = enclosing(
                values, normal.band(estimand, estimand[varies], level, freedom.min())
            )
        values[~varies, 1:] = np.nan
        table = pd.DataFrame(unlinked(values, link), columns=ESTIMATES)
        table["p_value"] = np.where(varies, p, np.nan)
        if self.has_freedom:
            table["df"] = np.where(real | ~varied, freedom, np.nan)
        table = table.assign(**normal.pooling_columns(gradient, varies))
        return Noted(table, [*normal.notes_on(estimand), *self._freedom_notes(gradient)])

    def _freedom_notes(self, gradient: Floats) -> Iterable[Note]:
        return ()

    def snapshot(self) -> Snapshot:
        design, likelihood = self.expansion.design, None
        if design.family.has_likelihood and not design.lacks_likelihood:
            likelihood = self.likelihood
        return Snapshot(self.expansion.bases, self.normal, self.tests, likelihood)


class Saved(Answers):
    """The answers of a `Snapshot`."""

    def __init__(self, fitted: Expansion, snapshot: Snapshot, selects_again: bool = False) -> None:
        self.expansion, self.normal = replace(fitted, bases=snapshot.bases), snapshot.normal
        self._snapshot, self._selects_again = snapshot, selects_again

    def coefficients(self, at: Ints) -> Floats:
        saved = self._snapshot.coefficients
        return super().coefficients(at) if saved is None else saved[at]

    @property
    def tests(self) -> dict[str, Floats]:
        if self._snapshot.tests is None:
            raise not_saved("the full model")
        return self._snapshot.tests

    @property
    def likelihood(self) -> dict[str, float]:
        if self._snapshot.likelihood is None:
            raise not_saved("the full model")
        return self._snapshot.likelihood

    def freedom(self, gradient: Floats) -> Floats:
        if self._selects_again:
            raise not_saved("the subjects' rows, for double selection")
        return self.normal.least_freedom(gradient)

    def _freedom_notes(self, gradient: Floats) -> Iterator[Note]:
        if np.isfinite(self.normal.freedom).any() and ((gradient != 0).sum(axis=1) > 1).any():
            finding = (
                "The result was saved without its rows or its code, so a contrast cannot get its "
                "own degrees of freedom. It takes the least of its coefficients', which is "
                "approximate."
            )
            yield Note("approximate_freedom", finding)


class FromRows(Answers):
    """Answers that can test any hypothesis, since they have the rows."""

    @property
    @abstractmethod
    def first(self) -> "Unpenalised":
        """The model of the data, or of the first imputed table."""

    @abstractmethod
    def test(self, contrasts: Floats, null: float = 0.0) -> Floats:
        """(d, denominator df, F, p) of the hypothesis that the contrasts all equal `null`."""

    @one_blas_thread()
    def by_deviance(self, table: Floats, gradient: Floats) -> Floats:
        table, nulls = table.copy(), gradient @ self.normal.mean - table[:, 0]
        for k in np.flatnonzero(table[:, 3] > 0):
            if self.first.understatement(gradient[k : k + 1], nulls[k]) > 1:
                table[k, 2:] = self.test(gradient[k : k + 1], nulls[k])[[1, 3]]
        return table


class Unpenalised(FromRows):
    """GLS on all the columns or those of a `support`, with θ by REML on them unless it is given.

    Unless they are `sparse`, the errors have a row and a column of 0 for each column left out.
    """

    @one_blas_thread()
    def __init__(
        self,
        model: WorkingModel,
        se: str,
        support: Ints | None,
        theta: Any,
        sparse: bool = True,
        freedom: bool = True,
    ) -> None:
        self.model, regression, theta, self.notes = solve_model(model, support, theta)
        self.expansion, self.regression, self.se = model.expansion, regression, se
        self.point = Point.unpenalised(regression.solve(theta))
        self.small = small_sample(self.expansion, regression, self.point, se)
        meat = robust_meats(regression, theta, [self.point.coefficients])[0]
        self.unseen = missed_variance(self.expansion, regression, self.point, se, meat)
        self.normal = uncertainty(
            regression,
            self.expansion,
            self.point,
            se,
            meat,
            self.unseen,
            small=self.small,
            freedom=freedom,
        )
        self.normal = self.normal if sparse else self.normal.padded()

    @property
    def first(self) -> "Unpenalised":
        return self

    @property
    def has_freedom(self) -> bool:
        return self.small is not None

    def freedom(self, gradient: Floats) -> Floats:
        if self.small is None:
            return np.full(len(gradient), np.inf)
        rows = tracked(gradient[:, self.regression.columns], "Degrees of freedom")
        with one_blas_thread():
            return np.array(list(map(self.small.freedom, rows)))

    def testable(self, contrasts: Floats) -> Floats:
        """The contrasts without what is 0 by selection, which cannot be tested."""
        if self.regression.support is not None:
            held = np.isin(np.arange(self.expansion.width), self.regression.columns)
            if np.abs(contrasts[:, ~held]).max(initial=0) > 1e-8:
                return linalg.orth((contrasts * held).T, 1e-8).T
        return contrasts

    def test(self, contrasts: Floats, null: float = 0.0) -> Floats:
        return self.test_by(self.normal, contrasts, null)

    @one_blas_thread()
    def test_by(self, normal: Normal, contrasts: Floats, null: float) -> Floats:
        """`test`, with this estimate and these errors."""
        if not len(contrasts := self.testable(contrasts)):
            return np.array([0, np.nan, np.nan, np.nan])
        ratio = self.understatement(contrasts, null)
        return wald(contrasts, normal, self.small, self.regression.columns, ratio, null)

    def understatement(self, contrasts: Floats, null: float) -> float:
        """Near separation, the deviance of a hypothesis over its Wald statistic; and else 1."""
        own = contrasts[:, self.regression.columns]
        understated = self._deviance and self._deviance.understated(own, null)
        return understated.ratio if understated else 1.0

    @cached_property
    def _deviance(self) -> Deviance | None:
        if not self.expansion.design.family.discrete:
            return None
        return Deviance(self.model, self.regression.columns, self.point.coefficients)

    @cached_property
    def tests(self) -> dict[str, Floats]:
        with one_blas_thread():
            blocks = term_blocks(self.expansion)
            tested = list(hypotheses(blocks, self.point, self.regression.columns))
            return {block.label: self.test(rows) for block, rows in tracked(tested, "Tests")}

    @cached_property
    def likelihood(self) -> dict[str, float]:
        regression, design, at = self.regression, self.expansion.design, self.regression.columns
        found = regression.log_likelihood(self.point.full.theta)
        found -= float(np.log(design.scaling.x_scale[at[at < len(design.names)]]).sum())
        parameters = len(at) + int(regression.structure.free.sum())
        bic = -2 * found + parameters * math.log(regression.rows - len(at))
        return {"log_likelihood": found, "aic": 2 * (parameters - found), "bic": bic}


def dependence_on(expansion: Expansion, variable: str) -> Floats:
    """The contrasts that are 0 if the mean is free of a predictor."""
    averages = Averages(expansion, Population())
    name = choice("variable", averages.predictors.named(variable), averages.predictors.explanatory)
    return averages.dependence(name)
