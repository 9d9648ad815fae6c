"""Why a fit selects what it does, as plain tables."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Noted
from bayes_aplm.core._types import Floats
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist._summary import describe_penalty
from bayes_aplm.frequentist.assumptions._finding import Finding
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.frequentist.inference._tests import equivalent_z, hypotheses, term_blocks
from bayes_aplm.frequentist.paths._groups import charges
from bayes_aplm.frequentist.paths._screening import extended_charge
from bayes_aplm.results._evidence import Evidence


class FitEvidence(Evidence):
    """The evidence that only a fit has."""

    result: Fit

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        route = fit._route
        self.selects, self.se, self.source = fit._selects, fit._se, route.source
        self.errors = ERRORS[fit._se]
        self.penalty = describe_penalty(route, fit._path)
        self.is_one_regression = not self.family.reweighted and fit._design.imputation is None

    @cached_property
    def tests(self) -> Noted:
        """The fit's `tests`."""
        return self.result._tests()

    def joint_test(self, variable: str) -> pd.Series:
        """The fit's `joint_test`, without its note."""
        return self.result._joint_test(variable)

    @cached_property
    def trusting(self) -> "FitEvidence":
        """The same fit with model-based tests. Nothing else of it may be read."""
        return FitEvidence(replace(self.result, _se="satterthwaite"))

    @cached_property
    def full_model(self) -> pd.DataFrame | None:
        """`estimate, model_se, robust_se` by linear column, without the penalty."""
        if (full := self.result._full) is None:
            return None
        columns = {
            "estimate": full.estimate,
            "model_se": full.model_se,
            "robust_se": full.robust_se,
        }
        return pd.DataFrame(columns, self.result._columns).iloc[self._design.shown]

    @cached_property
    def strength(self) -> pd.DataFrame:
        """Each block's `z`, with the p-value that the selection saw. For whole terms, also the Wald
        `statistic`, and the one that is `needed`."""
        fit, blocks = self.result, self.result._blocks
        if fit._statistics is None:
            return pd.DataFrame({"z": fit._z})
        single = extended_charge(self.n_rows, int(blocks.open.sum()) if self.wide else 0)
        return pd.DataFrame(
            {"z": fit._z, "statistic": fit._statistics, "needed": charges(blocks.sizes, single)}
        )

    def findings(self, focus: str | None) -> dict[str, Finding]:
        """The rows of the fit's `assumptions`, as records."""
        return self.result._findings(focus)

    def path(self) -> pd.DataFrame:
        """Which blocks are selected at each λ."""
        path = self.result._path
        index = pd.Index(path.lams, name="lam", copy=True)
        return pd.DataFrame(self.result._blocks.holding(path.coefficients), index)

    def departures(self, other: Evidence, least: float) -> pd.DataFrame:
        """Another result's means of the rows against the unpenalised fit, by block of whole terms.

        `z` is the fit's evidence on the block, and `gap` its distance from the block's part of
        those means, both as the |z| with the p-value of the χ². `left` is the share of the fit's
        part that they retain. For a gap above `least`, `wider` is the other's covariance over the
        fit's along the difference.
        """
        fit, records = self.result._unpenalised, []
        regression, full, at = fit.regression, fit.point.full, fit.regression.columns
        theirs = fit.model.whiten(full.theta, other.predictor()[:, None])[:, 0]
        estimate = self.result._inference.normal.mean[at]
        change = estimate - full.inverse @ (theirs @ regression.whitened(full.theta))[:-1]
        factors = pd.Series() if (table := self.result.calibration) is None else table["factor"]
        largest = max([1, *factors])
        for block, contrasts in hypotheses(
            term_blocks(fit.expansion), fit.point, at, whole_smooths=False
        ):
            # Where columns were calibrated one by one, a term of several takes the largest factor.
            rows, factor = contrasts[:, at], factors.get(block.label, largest)
            precision = np.linalg.inv(rows @ full.inverse @ rows.T)
            parts = np.array([rows @ estimate, rows @ change])
            squares, wider = parts @ precision @ parts.T, np.nan
            z, gap = equivalent_z(np.diag(squares) / factor**2, len(rows))
            if gap > least:
                lost = regression.matrix[:, :-1] @ (parts[1] @ precision @ rows @ full.inverse)
                wider = self.information(lost) / other.information(lost)
            left = 1 - squares[0, 1] / (squares[0, 0] or 1)
            records.append((block.label, block.term, z, gap, left, wider))
        return pd.DataFrame(records, columns=["label", "term", "z", "gap", "left", "wider"])

    def correlations(self, k: int) -> Floats:
        """The largest canonical correlation of block k with each unrelated linear one."""
        blocks, skip = self.result._blocks, self._design.slopes.start
        found, own = np.zeros(len(blocks)), np.array(blocks[k].columns) - skip
        for j, block in enumerate(blocks):
            related = j == k or j in blocks[k].margins or k in block.margins
            if block.term and block.part == blocks[k].part == "linear" and not related:
                matrix, its = self._correlation, np.array(block.columns) - skip
                cross = matrix[np.ix_(own, its)]
                for at in (own, its):
                    cross = np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(at, at)]), cross).T
                found[j] = cross.item() if cross.size == 1 else np.linalg.norm(cross, 2)
        return found

    @cached_property
    def _correlation(self) -> Floats:
        """The columns' correlation in the full model, or else the plain one if there are rows."""
        if self.result._full is not None:
            return self.result._full.correlation
        if not self.has_rows:
            return np.eye(len(self.columns))
        return np.atleast_2d(np.corrcoef(self.linear_columns(), rowvar=False))
