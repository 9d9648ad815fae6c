"""The result of the penalised fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, seed_or_none
from bayes_aplm.core._limits import MAX_RESAMPLES
from bayes_aplm.core._notes import Note, Noted, announce, unique
from bayes_aplm.core._outside import needs_code
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._thresholds import AMPLE_FREEDOM
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._expansion import Curve
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist import _summary
from bayes_aplm.frequentist._bootstrap import Bootstrap, bootstrap
from bayes_aplm.frequentist.assumptions._finding import Finding
from bayes_aplm.frequentist.assumptions._table import check_assumptions, table_of_findings
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.frequentist.inference._intervals import agreeing_intervals
from bayes_aplm.frequentist.inference._pooled import Pooled, unpenalised
from bayes_aplm.frequentist.inference._tests import (
    TEST_COLUMNS,
    confounded_notes,
    discoveries,
    equivalent_z,
    table_of_tests,
    untestable_notes,
)
from bayes_aplm.frequentist.inference._unpenalised import (
    Answers,
    Saved,
    Snapshot,
    Unpenalised,
    dependence_on,
    wald_table,
)
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.frequentist.routes._choice import route_of
from bayes_aplm.frequentist.routes._route import FullModel, Route
from bayes_aplm.results._curves import Bands, curve_table
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._prediction import predict
from bayes_aplm.results._report import Section, Summary, render
from bayes_aplm.results._result import Result
from bayes_aplm.results._sections import (
    calibration_section,
    describe_data,
    own_effects_section,
    selection_section,
    smooth_section,
)
from bayes_aplm.results._uncertainty import Normal, enclosing, tails
from bayes_aplm.storage._refusal import not_saved
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reweighting import solve_model
from bayes_aplm.working._satterthwaite import Curvature, wald_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """In a file without rows, or without the code of its covariance."""
    _nesting: Finding = field(kw_only=True)
    """That check needs the user's table, so it is made at once."""
    _theta_spread: Floats | None = None
    """The covariance of θ̂, in such a file."""

    @property
    def log_likelihood(self) -> float:
        """The restricted (REML) log-likelihood of the full model, or of a `refit`'s own.

        It compares covariances under one formula. It cannot compare formulas or selections, since
        it changes with the columns of the mean and their units: use `tests` for that.
        A model with a link has no likelihood, and raises an error.
        """
        return self._likelihood["log_likelihood"]

    @property
    def aic(self) -> float:
        """The AIC of `log_likelihood`, with the parameters counted as nlme does."""
        return self._likelihood["aic"]

    @property
    def bic(self) -> float:
        """The BIC, with log(rows − coefficients) for each parameter. `path` has the BIC of λ."""
        return self._likelihood["bic"]

    @property
    def lam(self) -> float:
        """The λ of this fit; 0 without a penalty."""
        return float(self._path.lams[self._path.best])

    @property
    def path(self) -> pd.DataFrame:
        """One row for each λ tried: `lam, bic, df, n_selected, converged, deviance`.

        `deviance` is −2 log-likelihood up to a constant. A `criterion` other than BIC adds `score`.
        """
        return self._path.table(self._design.slopes)

    @property
    def coefficient_path(self) -> pd.DataFrame:
        """The estimates, with one row for each λ and one column for each term."""
        index = pd.Index(self._path.lams, name="lam", copy=True)
        table = pd.DataFrame(self._expansion.linear(self._path.coefficients), index, self._columns)
        return table.iloc[:, self._design.shown]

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
        """Held-out mean squared error by number of knots (`score, se`), if they were chosen so.

        It is NaN for a number that the data cannot support.
        """
        if self._knot_scores is None:
            return None
        index = pd.Index(self._knot_scores[:, 0].astype(int), name="knots")
        return pd.DataFrame(self._knot_scores[:, 1:], index, ["score", "se"], copy=True)

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """`estimate, debiased, se, lower, upper, selected, p_value` by linear column.

        `estimate` is the selected model's, and 0 for a dropped term. `debiased` is the full
        model's, or among many candidates that of double selection. The error, the interval and the
        p-value belong to it, so they hold whatever was selected, and for dropped terms too.

        Under `tuning="paper"` and after `refit` there is no `debiased`. The errors are then those
        of `estimate`: they ignore the selection, and are NaN for a dropped term.

        `df` has any degrees of freedom. If columns are penalised, `shrunk` marks the estimates
        that are pulled towards 0. With imputed values, `missing_information` is the share of the
        variance that they cause.
        """
        return self._coefficients(level, self._shown).announced()

    def tests(self) -> pd.DataFrame:
        """A joint test of each term in the full model, whatever was selected.

        The columns are `df, df_denominator, statistic` (an F), `p_value`, and the adjusted `p_holm`
        and `p_fdr`. A smooth has two rows: whether it has any effect, and whether it is non-linear.
        The tests are of type II: a term is tested as if the terms above it were left out.

        With wide data, the selected terms are tested by double selection, and the adjusted
        p-values allow for all the candidates.
        """
        return self._tests().announced()

    def joint_test(self, variable: str) -> pd.Series:
        """One test of whether the mean depends on a variable at all, through any of its terms.

        It has `df, df_denominator, statistic, p_value`, as a row of `tests` has.
        """
        found = self._joint_test(variable)
        if np.isnan(found["p_value"]):
            announce(untestable_notes([variable], self._design.unit_noun))
        return found

    def covariance_intervals(self, level: float = LEVEL) -> pd.DataFrame:
        """`covariance_parameters` as `estimate, se, lower, upper`, as nlme's `intervals` gives.

        They assume normal errors and the right covariance. A parameter that is fixed, on its
        boundary or not identified has NaN.
        """
        structure, theta = self._model.structure, self._uncertainty.theta
        limits = wald_limits(structure, theta, self._theta_covariance, tails(coverage(level))[1])
        table = pd.DataFrame(limits, list(structure.report(theta)), ESTIMATES[1:])
        return self.covariance_parameters.to_frame().join(
            table.mask(table.notna() & self._unidentified)
        )

    def assumptions(self, focus: str | None = None) -> pd.DataFrame:
        """Six checks of what the results rest on: `concern`, and a `finding` with the remedy.

        The rows are `dropout, within_between, nesting, influence, shape, covariance`. Influence
        and covariance are judged by the effect of `focus`, or else of each selected variable.
        Influence is also judged by the selection of every candidate.
        A check that cannot be made is no concern, and its finding starts with "Not checked".
        """
        return table_of_findings(self._findings(focus))

    def refit(self) -> "Fit":
        """The selected model without a penalty, with its own estimate of the covariance.

        Its means, effects and tests are those of that model, and so ignore the selection.
        """
        settings = replace(
            self._settings,
            penalty=None,
            grid=None,
            model=self._uncertainty.mean != 0,
            debiased=False,
        )
        found = route_of(self._model, self._scope, settings).estimate(self._se)
        announce(found.notes)
        notes = unique([*self._notes, *found.notes])
        return replace(
            self, _notes=notes, _uncertainty=found.normal, _settings=settings, _path=found.path
        )

    def bootstrap(
        self, replicates: int = 500, *, seed: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Resample whole clusters, repeating REML, the choice of λ and the selection in each."""
        self._design.require_one_table(
            "The bootstrap", "Read the posterior's inclusion probabilities, or use tests()."
        )
        self._design.require_independent_units("The bootstrap", "Use coefficients() and tests().")
        replicates = count("replicates", replicates, 2, MAX_RESAMPLES)
        original = self._estimates.iloc[self._shown]
        return bootstrap(self._route, original, replicates, seed_or_none(seed), progress)

    def summary(self, level: float = LEVEL) -> Summary:
        """The model, its coefficients beside the full model's, its tests, and every note."""
        route, bases = self._route, [(b.interior, b.degree) for b in self._expansion.bases]
        smooths = pd.DataFrame(bases, self._smooth_index, ["knots", "degree"])
        smooths = smooths.join(self.smooths.astype({"edf": int}).rename(columns={"edf": "df"}))
        knots = [] if self._knot_scores is None else ["Knots chosen by cross-validation."]
        errors = f"Standard errors: {ERRORS[self._se].describe(self._design.family)}."
        method = [_summary.describe_penalty(route, self._path), errors]
        method += _summary.describe_equations(self._design.family, self._se)
        likelihood = _summary.describe_likelihood(lambda: self._likelihood, route)

        return render(
            [
                Section("Penalised spline fit", None, [*describe_data(self), *method]),
                selection_section(self),
                _summary.coefficient_section(self, route, level),
                smooth_section(self, smooths, knots),
                own_effects_section(self, level, f"Effects {route.source}"),
                _summary.test_section(
                    f"Tests {route.source}", self._tests, self._has_freedom, self._selects
                ),
                calibration_section(self, _summary.CALIBRATED),
                _summary.covariance_section_of(self, level, likelihood),
                Section("Notes", None, self._notes),
            ]
        )

    def plot(self, kind: str = "overview", level: float = LEVEL, *, ax: Any = None) -> "Figure":
        """`"overview"`, `"coefficients"`, `"smooths"`, `"means"`, `"effects"`, `"trajectories"`,
        `"path"`, `"residuals"`, `"variogram"` or `"imputations"`. One of a single panel can be
        drawn on `ax`."""
        from bayes_aplm.plots import _results

        if choice("kind of plot", kind, (*_results.KINDS, "path")) == "path":
            return _results.path(self, self.path, self.coefficient_path, self.lam, ax)
        return _results.KINDS[kind](self, level=level, ax=ax)

    def _tests(self) -> Noted:
        tests = self._inference.tests
        total = sum(bool(block.term and block.columns) for block in self._blocks)
        untested = total - len(tests) if self._route.selects_again else 0
        lost = self._inference.confounded, self._inference.lacks_root
        return table_of_tests(tests, untested, *lost, self._design.unit_noun)

    def _joint_test(self, variable: str) -> pd.Series:
        source = self._with_rows
        test = source.test(dependence_on(source.expansion, variable))
        return pd.Series(test, TEST_COLUMNS, name=variable)

    def _coefficients(self, level: float, at: Ints) -> Noted:
        level, selected, normal = coverage(level), self._chosen[at], self._errors
        estimates, notes = self._estimates.to_numpy(), list[Note]()
        if self._debiases:
            found = self._inference.coefficients(at)
            lost = self._columns[at][np.isnan(found[:, 0])]
            notes = confounded_notes(lost, self._inference.lacks_root)
        else:
            found = np.tile([0, np.nan, np.nan, np.nan], (len(at), 1))
            if self._design.family.discrete and not self._settings.selects:  # it may separate
                found[selected] = self._inference.coefficients(at[selected])
            else:
                found[selected] = wald_table(normal, self._expansion, at[selected])
        centre, se, freedom, p = found.T
        table = {"estimate": estimates[at] * selected + 0.0}
        if self._settings.debiased:
            table["debiased"] = centre
        lower, upper = agreeing_intervals(found, level).T[2:]
        table |= {"se": se, "lower": lower, "upper": upper, "selected": selected, "p_value": p}
        if self._has_freedom:
            table["df"] = freedom
        table |= normal.pooling_columns(self._expansion.coefficients(at).rows, ~np.isnan(se))
        if self._full and self._settings.selects and not self._scope.whole:
            own = self._calibration
            factors = None if own is None else own.by_column(self._blocks, {})
            shrunk = self._full.shrunk(estimates, self._design.slopes, factors)
            table["shrunk"] = (shrunk & self._scope.selectable)[at] & selected
        return Noted(pd.DataFrame(table, self._columns[at]), notes)

    def _smooth(self, name: str, at: Any, level: float, simultaneous: bool) -> Noted:
        own = super()._smooth(name, at, level, simultaneous)
        if (full := self._full_model) is None:
            return own
        freedom = full.normal.curve_freedom
        bands = Bands(full.normal, lambda curve: freedom.get(curve.name), level, simultaneous)
        table, notes = curve_table(full.expansion, name, at, bands)
        own.table[ESTIMATES] = _holding_both(*(t[ESTIMATES].to_numpy() for t in (own.table, table)))
        return Noted(own.table, notes)

    def _population_means(self, frame: pd.DataFrame, level: float) -> tuple[Floats, list[Note]]:
        own, notes = super()._population_means(frame, level)
        if (full := self._full_model) is None:
            return own, notes
        model = WorkingModel.of(full.expansion, self._covariance)

        def freedom(columns: Floats) -> Floats:
            least = full.normal.least_freedom(columns)
            ample = self._design.stored_rows is None or (least > AMPLE_FREEDOM).all()
            return least if ample else full.freedom(columns)

        values, notes = predict(model, full.normal, freedom, frame, None, False, level)
        return _holding_both(own, values), notes

    @property
    def _full_model(self) -> Answers | None:
        """What allows for the selection in curves and predictions, if the fit has such a model."""
        usable = self._debiases and self._scope.whole and not self._route.selects_again
        return self._inference if usable else None

    def _covariance_of(self, at: Ints) -> Floats:
        """Among many candidates, each error has a model of its own, and the correlations are those
        of the selected model."""
        spread = self._errors.spread(self._expansion.coefficients(at))
        se, own = self._coefficients(LEVEL, at).table["se"].to_numpy(), np.sqrt(np.diag(spread))
        ratios = np.divide(se, own, out=0 * se, where=own > 0)
        return spread * np.outer(ratios, ratios)

    @property
    def _debiases(self) -> bool:
        return self._settings.debiased and self._settings.selects

    @property
    def _errors(self) -> Normal:
        return self._inference.normal if self._debiases else self._uncertainty

    def _findings(self, focus: str | None) -> dict[str, Finding]:
        predictors = Predictors(self._design)
        names = predictors.read_by(self.selected_terms)
        names = names if focus is None else [predictors.focus(focus)]
        source = None if self._design.stored_rows is None else self._unpenalised
        return check_assumptions(
            source,
            self._route,
            self._chosen_blocks,
            self._covariance,
            names,
            self._nesting,
        )

    def _discoveries(self, candidates: pd.DataFrame, fdr: float) -> Bools:
        fit = self
        if self._se == "robust" and self._design.stored_rows is not None:
            fit = replace(self, _se="corrected")
        elif self._se == "robust":
            raise APLMError(
                "The result was saved with rows=False, so its tests have the plain sandwich, with "
                'which the false discovery rate can exceed fdr. Fit with se="corrected".'
            )
        return discoveries(fit.tests()["p_value"].reindex(candidates.index).to_numpy(), fdr)

    @property
    def _likelihood(self) -> dict[str, float]:
        if not (family := self._design.family).has_likelihood:
            raise APLMError(
                f"The {family.name} family is fitted by estimating equations, which have no "
                "likelihood, AIC or BIC. Use tests() to compare formulas, and rank_covariances to "
                "compare covariances by the pseudo-likelihood."
            )
        if reason := self._design.lacks_likelihood:
            raise APLMError(f"{reason}, AIC or BIC. Use tests() to compare formulas.")
        return self._inference.likelihood

    @property
    def _has_freedom(self) -> bool:
        return ERRORS[self._se].has_freedom or bool(np.isfinite(self._uncertainty.freedom).any())

    @property
    def _selects(self) -> bool:
        return self._settings.selects or self._settings.model is not None

    @property
    def _wide(self) -> bool:
        return self._settings.wide

    @property
    def _models(self) -> tuple[str, str]:
        if not self._selects:
            return "", ""
        return self._route.origin, "selected model"

    @property
    def _route(self) -> Route:
        return route_of(self._model, self._scope, self._settings)

    def _freedom(self, columns: Floats) -> Floats:
        """A row's own cost a pass over the data, which is spared if its coefficients have many."""
        normal, least = self._uncertainty, self._uncertainty.least_freedom(columns)
        if self._design.stored_rows is None or (least > AMPLE_FREEDOM).all():
            return least
        selected = unpenalised(self._model, self._se, np.flatnonzero(normal.mean), normal.theta)
        return selected.freedom(columns)

    def _curve_freedom(self, curve: Curve) -> float | None:
        return self._uncertainty.curve_freedom.get(curve.name)

    @cached_property
    def _inference(self) -> Answers:
        has_rows, saved = self._design.stored_rows is not None, self._snapshot
        if saved and not (has_rows and self._se != "satterthwaite"):  # that needs V near θ̂ too
            return Saved(self._expansion, saved, self._route.selects_again)
        if has_rows:
            known = None if saved is None else saved.normal.theta
            return self._route.inference(self._uncertainty, self._se, known)
        raise not_saved("the full model")

    @property
    def _unpenalised(self) -> Unpenalised:
        """The model of the means and effects; with imputed tables, that of the first."""
        return self._with_rows.first

    @property
    def _with_rows(self) -> Unpenalised | Pooled:
        if self._design.stored_rows is None:
            raise not_saved("the subjects' rows")
        if not isinstance(self._inference, Unpenalised | Pooled):
            raise needs_code(self._covariance)
        return self._inference

    @cached_property
    def _theta_covariance(self) -> Floats:
        """The covariance of θ, by REML on the columns from which θ was estimated."""
        if self._theta_spread is not None:
            return self._theta_spread
        regression, theta = self._unpenalised.regression, self._uncertainty.theta[0]
        if self._settings.reestimate:
            support = np.flatnonzero(self._uncertainty.mean)
            regression = solve_model(self._model, support, theta).regression
        with one_blas_thread():
            return Curvature(regression, theta).covariance()

    def _snapshot_to_save(self) -> Snapshot:
        snapshot, every = self._inference.snapshot(), np.arange(len(self._columns))
        if self._route.selects_again or self._design.family.discrete:
            return replace(snapshot, coefficients=self._inference.coefficients(every))
        return snapshot

    def _without_rows(self) -> Self:
        if self._design.stored_rows is None:
            return super()._without_rows()
        kept = self._snapshot_to_save(), self._theta_covariance
        return replace(super()._without_rows(), _snapshot=kept[0], _theta_spread=kept[1])

    def _without_code(self) -> Self:
        fit = replace(self, _settings=self._settings.without_code())
        if self._covariance._is_code and self._snapshot is None:
            kept = self._snapshot_to_save(), self._theta_covariance
            fit = replace(fit, _snapshot=kept[0], _theta_spread=kept[1])
        return super(Fit, fit)._without_code()

    @property
    def _thetas_in_use(self) -> Floats:
        assert self._snapshot is not None
        return np.vstack([self._uncertainty.theta, self._snapshot.normal.theta])

    @property
    def _judges_smooths(self) -> bool:
        return self._scope.whole and self._selects

    @cached_property
    def _chosen_blocks(self) -> Bools:
        return self._blocks.holding(self._uncertainty.mean)

    @cached_property
    def _z(self) -> Floats:
        """For each block, the |z| with the p-value that the selection saw. If columns are selected,
        the smooths have 0."""
        if self._statistics is not None:
            return equivalent_z(self._statistics, self._blocks.sizes)
        assert self._full is not None  # only whole terms are selected without it
        firsts = [block.columns[0] for block in self._blocks if block.part == "linear"]
        z = np.abs(self._full.estimate / self._full.model_se)[firsts]
        factors = 1 if self._calibration is None else self._calibration.factors[: len(z)]
        return np.pad(z / factors, (0, len(self._blocks) - len(z)))

    @property
    def _scores(self) -> Floats:
        if not self._selects:
            return self._z
        held, z = self._blocks.holding(self._path.coefficients), np.nan_to_num(self._z)
        reach = self._path.reach(held) if self._path.lams.any() else 1.0 * held[0]
        return reach + 1e-9 * reach.max() * z / (1 + z)

    @property
    def _chosen(self) -> Bools:
        return ~self._scope.selectable | (self._uncertainty.mean[: self._expansion.n_linear] != 0)


def _holding_both(selected: Floats, full: Floats) -> Floats:
    """Rows of (estimate, se, lower, upper): the selected model's estimate, the full model's error,
    and an interval that holds both models'. A dropped curve still has none."""
    found = enclosing(selected, full)
    found[:, 1] = np.where(np.isnan(selected[:, 1]), np.nan, full[:, 1])
    return found
