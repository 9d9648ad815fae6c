"""The model without a penalty, from which a fit's means, effects, tests and likelihood come."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import Note, warn
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.covariance._base import Structure
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import Basis
from bayes_aplm.errors import APLMError, DataWarning
from bayes_aplm.frequentist._errors import uncertainty
from bayes_aplm.frequentist._gls import Point
from bayes_aplm.frequentist._knots import full_regression
from bayes_aplm.frequentist._sandwich import Corrected, robust_meats
from bayes_aplm.frequentist._tests import hypotheses, term_blocks, wald
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._uncertainty import Normal, enclosing
from bayes_aplm.storage._tags import stored

NOT_SAVED = (
    "This needs the full model, which the release that saved this result with rows=False left "
    "out. Fit the model again, or load a file saved with its rows."
)


@stored("unpenalised")
@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a file without rows keeps of an `Unpenalised`."""

    bases: tuple[Basis, ...]
    normal: Normal
    tests: dict[str, Floats] | None
    likelihood: dict[str, float] | None


class _Answers:
    expansion: Expansion
    normal: Normal

    def freedom(self, contrasts: Floats) -> Floats:
        raise NotImplementedError

    @one_blas_thread()
    def infer(self, contrasts: Floats, level: float, simultaneous: bool) -> pd.DataFrame:
        """A contrast of dropped coefficients alone is 0, with no interval."""
        normal, freedom = self.normal, self.freedom(contrasts)
        values = normal.interval(contrasts, level, freedom)
        if (varies := values[:, 1] > 0).sum() > 1 and simultaneous:
            values = enclosing(
                values, normal.band(contrasts, contrasts[varies], level, freedom.min())
            )
        values[~varies, 1:] = np.nan
        table = pd.DataFrame(values, columns=ESTIMATES)
        table["p_value"] = normal.p_values(contrasts, values[:, 0] / values[:, 1], freedom)
        return table.assign(df=freedom) if np.isfinite(normal.freedom).any() else table


class Saved(_Answers):
    """The answers of a `Snapshot`."""

    def __init__(self, design: Design, snapshot: Snapshot, doubly: bool = False) -> None:
        self.expansion, self.normal = Expansion(design, snapshot.bases), snapshot.normal
        self._snapshot, self._doubly = snapshot, doubly

    @property
    def tests(self) -> dict[str, Floats]:
        if self._snapshot.tests is None:
            raise APLMError(NOT_SAVED)
        return self._snapshot.tests

    @property
    def likelihood(self) -> dict[str, float]:
        if self._snapshot.likelihood is None:
            raise APLMError(NOT_SAVED)
        return self._snapshot.likelihood

    def snapshot(self) -> Snapshot:
        return self._snapshot

    def freedom(self, contrasts: Floats) -> Floats:
        if self._doubly:
            raise APLMError(
                "Double selection needs the subjects' rows, and the result was saved with "
                "rows=False. Load a file saved with its rows."
            )
        if np.isfinite(self.normal.freedom).any() and ((contrasts != 0).sum(axis=1) > 1).any():
            text = (
                "The result was saved with rows=False, so a contrast cannot get its own degrees of "
                "freedom. It takes the least of its coefficients', which is approximate."
            )
            warn(text, DataWarning)
        return self.normal.least_freedom(contrasts)


class Unpenalised(_Answers):
    """GLS on the `used` columns, with θ by REML on them unless it is given.

    For `wide` data, the other columns enter no matrix.
    """

    @one_blas_thread()
    def __init__(
        self,
        expansion: Expansion,
        structure: Structure,
        se: str,
        used: Bools,
        theta: Floats | None,
        wide: bool = False,
    ) -> None:
        self.expansion, self.se, self.notes = expansion, se, list[Note]()
        support = np.flatnonzero(used) if wide else None
        self.at = np.arange(len(used)) if support is None else support
        self.regression = regression = full_regression(expansion, structure, support)
        if theta is None:
            estimated = regression.estimate_covariance(used[self.at])
            theta, self.notes = estimated.theta, estimated.notes
        self.point = Point.unpenalised(regression.solve(theta), used[self.at])
        self.corrected = Corrected(regression, self.point) if se == "corrected" else None
        meat = robust_meats(regression, theta, [self.point.coefficients])[0]
        self.normal = uncertainty(regression, expansion, self.point, se, meat, support=support)

    def freedom(self, contrasts: Floats) -> Floats:
        if self.corrected is None:
            return np.full(len(contrasts), np.inf)
        return np.array(list(map(self.corrected.freedom, contrasts[:, self.at])))

    @cached_property
    def tests(self) -> dict[str, Floats]:
        with one_blas_thread():
            tested = list(hypotheses(term_blocks(self.expansion), self.point, self.at))
            return {
                label: wald(contrasts, self.normal, self.corrected)
                for label, contrasts in tracked(tested, "Tests")
            }

    @cached_property
    def likelihood(self) -> dict[str, float]:
        """REML's log-likelihood for the columns in the data's units, and nlme's AIC and BIC."""
        regression, full, used = self.regression, self.point.full, self.point.active
        scaling, structure = self.expansion.design.scaling, regression.structure
        change, spare = self.point.coefficients - full.coefficients, regression.rows - used.sum()
        deviance = (
            structure.gram(full.theta, *regression.reduced)[1]
            + np.linalg.slogdet(full.information[np.ix_(used, used)])[1]
            + full.misfit
            + change @ full.information @ change
            + spare * math.log(math.tau * scaling.y_scale**2)
            + 2 * np.log(scaling.x_scale[self.at[used & (self.at < len(scaling.x_scale))]]).sum()
        )
        parameters = used.sum() + structure.free.sum()
        return {
            "log_likelihood": float(-deviance / 2),
            "aic": float(deviance + 2 * parameters),
            "bic": float(deviance + parameters * math.log(spare)),
        }

    def snapshot(self) -> Snapshot:
        return Snapshot(self.expansion.bases, self.normal, self.tests, self.likelihood)
