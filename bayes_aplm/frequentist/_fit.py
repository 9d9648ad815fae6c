"""The result of the penalised fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, seed_or_none
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.frequentist._bootstrap import Bootstrap, bootstrap
from bayes_aplm.frequentist._path import Path, Settings
from bayes_aplm.frequentist._selection import Estimator
from bayes_aplm.results._calibration import calibration_section
from bayes_aplm.results._report import Section, Summary, render
from bayes_aplm.results._result import Result
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.storage._tags import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STANDARD_ERRORS = {
    "robust": "cluster-robust (sandwich)",
    "corrected": "cluster-robust with the CR2 correction; t intervals with Satterthwaite's df",
    "model": "model-based, which trusts the covariance",
}
_SELECTION_CAVEAT = (
    "The interval and p-value of a selected term ignore the selection, and a dropped term has "
    "none. bootstrap() gives intervals that repeat it."
)
_CALIBRATED = (
    "The selection took each term's standard errors to be factor times the model-based ones."
)
_ONE_SUBJECT = (
    "An estimate that rests on one subject has no robust error. It gets the model-based one, and "
    "no p-value."
)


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
    _full: FullModel
    _knot_scores: Floats | None
    _statistics: Floats | None = None
    """When terms are selected, each block's Wald statistic as the selection saw it."""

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

        A dropped term has estimate 0 and NaN for the rest.
        """
        contrasts, offset = self._expansion.coefficient_map()
        freedom = self._uncertainty.freedom[: len(offset)]
        values = self._uncertainty.interval(contrasts, coverage(level), freedom)
        selected = self._chosen
        values[~selected, 1:] = np.nan
        table = self._table(values, offset, self._columns)
        t = (table["estimate"] / table["se"]).to_numpy()
        table["selected"] = selected
        table["p_value"] = self._uncertainty.p_values(contrasts, t, freedom)
        if self._se == "corrected":
            table["df"] = np.where(selected, freedom, np.nan)
        return table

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
        """The model, its coefficients, smooths and covariance, and every note."""
        smooths = pd.DataFrame(
            [(basis.interior, basis.degree) for basis in self._expansion.bases],
            self._smooth_index,
            ["knots", "degree"],
        ).join(self.smooths.astype({"edf": int}).rename(columns={"edf": "df"}))
        cross_validated = [] if self._knot_scores is None else ["Knots chosen by cross-validation."]
        method = [self._describe_penalty(), f"Standard errors: {STANDARD_ERRORS[self._se]}."]
        caveat = [] if self._settings.penalty is None else [_SELECTION_CAVEAT]
        caveat += [_ONE_SUBJECT] * (self._uncertainty.unseen is not None)
        return render(
            [
                Section("Penalised spline fit", None, [*self._describe_data(), *method]),
                self._selection_section(),
                Section(
                    f"Linear terms, {100 * level:g}% intervals", self.coefficients(level), caveat
                ),
                Section("Smooths", smooths.rename(index=self._smooth_labels), cross_validated),
                calibration_section(self.calibration, _CALIBRATED),
                self._covariance_section(self.covariance_parameters.to_frame()),
                Section("Notes", None, self.notes),
            ]
        )

    def plot(self, kind: str = "overview", level: float = LEVEL) -> "Figure":
        """`"overview"`, `"coefficients"`, `"smooths"`, `"path"`, `"residuals"` or `"variogram"`."""
        from bayes_aplm.plots import _results

        if choice("kind of plot", kind, (*_results.KINDS, "path")) == "path":
            slopes = self.coefficient_path * self._design.scaling.x_scale
            slopes = slopes.iloc[:, self._design.slopes]
            return _results.path(self.path, slopes, self.lam, self.selected)
        return _results.KINDS[kind](self, level)

    @property
    def _selects(self) -> bool:
        return self._settings.selects

    @property
    def _judges_smooths(self) -> bool:
        return self._scope.whole and self._selects

    @cached_property
    def _chosen_blocks(self) -> Bools:
        return self._blocks.holding(self._uncertainty.mean)

    @property
    def _chosen(self) -> Bools:
        return ~self._selectable | (self._uncertainty.mean[: len(self._selectable)] != 0)

    def _describe_penalty(self) -> str:
        settings, tried = self._settings, len(self._path.lams)
        if settings.penalty is None:
            return "No penalty: the full model."
        how = f", the least BIC of {tried} values" if tried > 1 else ""
        source = "the selected" if settings.reestimate else "the full"
        covariance = f" Covariance by REML on {source} model." if self._structure.free.any() else ""
        what, refit = f"{settings.tuning} tuning", ""
        if self._scope.whole:
            what, refit = "on whole terms", " The selected model is refitted without the penalty."
        calibrated = " The selection is calibrated by the sandwich." * (not settings.trust)
        return (
            f"Penalty {settings.penalty}, {what}, λ = {self.lam:.4g}{how}.{refit}{calibrated}"
            f"{self._describe_kept()}{covariance}"
        )
