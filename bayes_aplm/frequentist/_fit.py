"""The result of the penalised fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, seed_or_none
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.frequentist._bootstrap import Bootstrap, bootstrap
from bayes_aplm.frequentist._path import Path, Settings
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
        return dict(
            zip(self.smooth_names, (b.interior for b in self._expansion.bases), strict=True)
        )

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
        model = self._expansion, self._structure, self._selectable, self._settings
        original = self.coefficients()["estimate"]
        return bootstrap(
            *model, original, count("replicates", replicates, 2), seed_or_none(seed), progress
        )

    def summary(self, level: float = LEVEL) -> Summary:
        """The model, its coefficients, smooths and covariance, and every note."""
        smooths = pd.DataFrame(
            [(basis.interior, basis.degree, basis.width) for basis in self._expansion.bases],
            [term.label for term in self._expansion.smooth_terms],
            ["knots", "degree", "df"],
        )
        cross_validated = [] if self._knot_scores is None else ["Knots chosen by cross-validation."]
        method = [self._describe_penalty(), f"Standard errors: {STANDARD_ERRORS[self._se]}."]
        caveat = [] if self._settings.penalty is None else [_SELECTION_CAVEAT]
        caveat += [_ONE_SUBJECT] * (self._uncertainty.unseen is not None)
        return render(
            [
                Section("Penalised spline fit", None, [*self._describe_data(), *method]),
                Section(
                    f"Linear terms, {100 * level:g}% intervals", self.coefficients(level), caveat
                ),
                Section("Smooths", smooths, cross_validated),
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
        """False for the full model."""
        grid = self._settings.grid
        return self._settings.penalty is not None and (grid is None or bool(grid.any()))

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
        return (
            f"Penalty {settings.penalty}, {settings.tuning} tuning, λ = {self.lam:.4g}{how}."
            f"{self._describe_kept()}{covariance}"
        )
