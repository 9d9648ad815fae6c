"""The result of the penalised fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, seed_or_none
from bayes_aplm.core._notes import announce
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._bootstrap import Bootstrap, bootstrap
from bayes_aplm.frequentist._double import DoubleSelection
from bayes_aplm.frequentist._path import Path, Settings
from bayes_aplm.frequentist._selection import Estimator
from bayes_aplm.frequentist._summary import summarise
from bayes_aplm.frequentist._tests import table_of_tests
from bayes_aplm.frequentist._unpenalised import NOT_SAVED, Saved, Snapshot, Unpenalised
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._report import Summary
from bayes_aplm.results._result import Result
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.storage._tags import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("full_model")
@dataclass(frozen=True, eq=False)
class FullModel:
    """The unpenalised linear terms, as evidence on why a term was kept or dropped."""

    estimate: Floats
    model_se: Floats
    robust_se: Floats
    correlation: Floats
    """Between the columns but the intercept, in the V⁻¹ metric, with the smooths projected out."""


@stored("fit")
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """What `APLM.fit` returns."""

    _uncertainty: Normal
    _settings: Settings
    _se: str
    _path: Path
    _full: FullModel | None
    """None for wide data."""
    _knot_scores: Floats | None
    _statistics: Floats | None = None
    """When terms are selected, each block's Wald statistic as the selection saw it."""
    _snapshot: Snapshot | None = None

    @property
    def log_likelihood(self) -> float:
        """The restricted (REML) log-likelihood of the full model, or of a `refit`'s own.

        It compares covariances under one formula. It cannot compare formulas or selections, since
        it changes with the columns of the mean and their units: use `tests` for that.
        """
        return self._inference.likelihood["log_likelihood"]

    @property
    def aic(self) -> float:
        """From `log_likelihood`, counting coefficients and covariance parameters as nlme does."""
        return self._inference.likelihood["aic"]

    @property
    def bic(self) -> float:
        """As `aic`, with log(rows − coefficients) for each parameter. `path` has the BIC of λ."""
        return self._inference.likelihood["bic"]

    @property
    def lam(self) -> float:
        """The λ of this fit; 0 without a penalty."""
        return float(self._path.lams[self._path.best])

    @property
    def path(self) -> pd.DataFrame:
        """One row for each λ tried: `lam, bic, df, n_selected, converged`."""
        path = self._path
        chosen = (path.coefficients[:, self._design.slopes] != 0).sum(axis=1)
        columns = {"lam": path.lams, "bic": path.bic, "df": path.freedom, "n_selected": chosen}
        return pd.DataFrame(columns | {"converged": path.converged})

    @property
    def coefficient_path(self) -> pd.DataFrame:
        """The estimates, with one row for each λ and one column for each term."""
        index = pd.Index(self._path.lams, name="lam", copy=True)
        return pd.DataFrame(self._expansion.linear(self._path.coefficients), index, self._columns)

    @property
    def knots(self) -> dict[str, int]:
        """The number of interior knots of each smooth."""
        pairs = zip(self._design.smooths, self._expansion.bases, strict=True)
        return {smooth.key: basis.interior for smooth, basis in pairs}

    @property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's degrees of freedom, `edf`, and its `class` when terms are selected."""
        used = self._uncertainty.mean != 0
        edf = [float(used[place].sum()) for place in self._expansion.slices]
        table = pd.DataFrame({"edf": edf}, self._smooth_index)
        return table.assign(**{"class": self._classes}) if self._judges_smooths else table

    @property
    def knot_scores(self) -> pd.DataFrame | None:
        """Held-out mean squared error by number of knots (`score, se`), if they were chosen so."""
        if self._knot_scores is None:
            return None
        index = pd.Index(self._knot_scores[:, 0].astype(int), name="knots")
        return pd.DataFrame(self._knot_scores[:, 1:], index, ["score", "se"], copy=True)

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """`estimate, se, lower, upper, selected, p_value` by term, and `df` if corrected.

        A dropped term has estimate 0 and NaN for the rest. With a penalty, `shrunk` marks the
        estimates that it has pulled towards 0.
        """
        selected, at = self._chosen, np.flatnonzero(self._chosen)
        contrasts, offsets = self._expansion.coefficient_map(at)
        freedom, offset = self._uncertainty.freedom[: len(selected)], np.zeros(len(selected))
        values, p = np.tile([0, np.nan, np.nan, np.nan], (len(offset), 1)), offset + np.nan
        values[at] = self._uncertainty.interval(contrasts, coverage(level), freedom[at])
        offset[at] = offsets
        table: dict[str, Any] = dict(zip(ESTIMATES, self._in_units(values, offset).T, strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = table["estimate"][at] / table["se"][at]
        p[at] = self._uncertainty.p_values(contrasts, t, freedom[at])
        table["selected"], table["p_value"] = selected, p
        if self._se == "corrected":
            table["df"] = np.where(selected, freedom, np.nan)
        if self._full and self._settings.selects and not self._scope.whole:
            table["shrunk"] = self._shrunk(self._full, table["estimate"])
        return pd.DataFrame(table, self._columns)

    def tests(self) -> pd.DataFrame:
        """A joint test of each term in the full model, whatever was selected.

        The columns are `df, df_denominator, statistic` (an F), `p_value`, and the adjusted `p_holm`
        and `p_fdr`. A smooth has two rows: whether it has any effect, and whether it is non-linear.
        The tests are of type II: a term is tested as if the terms above it were left out.

        With wide data, the selected terms are tested by double selection, and the adjusted
        p-values allow for all the candidates.
        """
        clusters, tests = self._design.n_clusters, self._inference.tests
        total = sum(bool(block.term and block.columns) for block in self._blocks)
        untested = (total - len(tests)) * self._doubly
        return table_of_tests(tests, clusters if self._se == "robust" else None, untested)

    def refit(self) -> "Fit":
        """The selected model without a penalty, with its own estimate of the covariance.

        Its means, effects and tests are those of that model, and so ignore the selection.
        """
        used = self._uncertainty.mean != 0
        model = Unpenalised(
            self._expansion, self._structure, self._se, used, None, self._settings.wide
        )
        return replace(
            self,
            notes=tuple(dict.fromkeys(self.notes + announce(model.notes))),
            _uncertainty=model.normal,
            _settings=replace(self._settings, penalty=None, grid=None, model=used),
            _path=Path.of_refit(model.normal.mean),
        )

    def bootstrap(
        self, replicates: int = 500, *, seed: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Resample whole clusters, repeating REML, the choice of λ and the selection in each."""
        model = Estimator(self._expansion, self._scope, self._settings), self._structure
        original = self.coefficients()["estimate"]
        return bootstrap(
            *model, original, count("replicates", replicates, 2), seed_or_none(seed), progress
        )

    def summary(self, level: float = LEVEL) -> Summary:
        """The model, its coefficients beside the full model's, its tests, and every note."""
        return summarise(self, level)

    def plot(self, kind: str = "overview", level: float = LEVEL) -> "Figure":
        """`"overview"`, `"coefficients"`, `"smooths"`, `"means"`, `"effects"`, `"trajectories"`,
        `"path"`, `"residuals"` or `"variogram"`."""
        from bayes_aplm.plots import _results

        if choice("kind of plot", kind, (*_results.KINDS, "path")) == "path":
            slopes = self.coefficient_path * self._design.scaling.x_scale
            slopes = slopes.iloc[:, self._design.slopes]
            return _results.path(self.path, slopes, self.lam, self.selected)
        return _results.KINDS[kind](self, level)

    @property
    def _selects(self) -> bool:
        return self._settings.selects or self._settings.model is not None

    @property
    def _doubly(self) -> bool:
        """Whether means, effects and tests come from double selection."""
        return self._settings.wide and self._settings.model is None

    @property
    def _wide(self) -> bool:
        return self._settings.wide

    @cached_property
    def _inference(self) -> Unpenalised | Saved | DoubleSelection:
        design, settings, model = self._design, self._settings, self._settings.model
        if self._snapshot is not None:
            return Saved(design, self._snapshot, self._doubly)
        if design.stored_rows is None:
            if self._selects:
                raise APLMError(NOT_SAVED)
            return Saved(design, Snapshot(self._expansion.bases, self._uncertainty, None, None))
        if settings.wide:
            used, theta = self._uncertainty.mean != 0, self._uncertainty.theta[0]
            selected = Unpenalised(self._expansion, self._structure, self._se, used, theta, True)
            return DoubleSelection(selected, self._blocks, settings) if self._doubly else selected
        expansion = self._expansion if self._scope.whole else self._expansion.lines_first()
        used = np.ones(expansion.width, dtype=np.bool_) if model is None else model
        own = None if settings.reestimate and model is None else self._uncertainty.theta[0]
        return Unpenalised(expansion, self._structure, self._se, used, own)

    def _without_rows(self) -> Self:
        if self._design.stored_rows is None:
            return self
        return replace(super()._without_rows(), _snapshot=self._inference.snapshot())

    def _shrunk(self, full: FullModel, estimates: Floats) -> Bools:
        """Where the penalty holds a selected estimate 0.01 standard errors from its optimum."""
        slopes, shrunk = self._design.slopes, np.zeros(len(estimates), np.bool_)
        roots = np.sqrt(np.diag(np.linalg.inv(full.correlation))) / full.model_se[slopes]
        if self._calibration is not None:
            roots /= self._calibration.factors[slopes]
        pull = full.correlation @ (roots * (full.estimate - estimates)[slopes])
        shrunk[slopes] = np.abs(pull) > 0.01
        return shrunk & self._chosen & self._selectable

    @property
    def _judges_smooths(self) -> bool:
        return self._scope.whole and self._selects

    @cached_property
    def _chosen_blocks(self) -> Bools:
        return self._blocks.holding(self._uncertainty.mean)

    @property
    def _chosen(self) -> Bools:
        return ~self._selectable | (self._uncertainty.mean[: len(self._selectable)] != 0)
