"""What `comparison/`, `plots/` and `study/` read of a result, beyond its public tables."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.core._notes import Noted
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._build import read_outcomes
from bayes_aplm.design._predictors import MOST_VISITS, Predictors
from bayes_aplm.design.table._columns import in_user_units
from bayes_aplm.errors import APLMError
from bayes_aplm.results._averages import usual_average
from bayes_aplm.results._curves import named_curve
from bayes_aplm.results._effects import Compared, answer, ask_means
from bayes_aplm.results._profiles import choose_axes, observed_means, subject_profiles
from bayes_aplm.results._result import Result
from bayes_aplm.results._sections import describe_family, describe_rows
from bayes_aplm.results._variables import Variables

_NEAR = 0.05
"""As a share of the range."""


def around_estimates(table: pd.DataFrame) -> pd.DataFrame:
    """A table of coefficients, with any `debiased` value as the `estimate`."""
    return table.assign(estimate=table.get("debiased", table["estimate"]).fillna(table["estimate"]))


class Evidence:
    """Plain values and tables, in the data's units. Each engine adds its own in a subclass."""

    def __init__(self, result: Result) -> None:
        design, schedule = result._design, result._design.schedule
        self.result, self._design, self._expansion = result, design, result._expansion
        self.formula, self.notes = design.formula, result._notes
        self.response = design.response
        self.family = design.family
        self.family_lines = describe_family(design)
        self.row_lines = describe_rows(design)
        self.mean_label = design.family.mean_label(design.response)
        self.cluster = design.cluster_label
        self.n_rows = design.n_rows
        self.n_clusters, self.nesting = design.n_clusters, design.nesting
        self.n_units, self.unit_noun = design.n_units, design.unit_noun
        self.subject, self.subjects = design.noun
        self.signature, self.absorbs_subjects = design.signature, design.absorbs_subjects
        over = f"within {self.subjects}" if design.absorbs_subjects else "of its column"
        self.sd_label = f"standard deviation {over}"
        """What `sd` is in `columns`."""
        self.time, self.time_unit, self.schedule = design.time, design.time_unit, schedule
        self.names, self.units = design.names[design.shown], design.encoder.units
        self.has_rows = design.stored_rows is not None
        self.covariance, self.covariance_choice = result._covariance, design.covariance_choice
        self.basis_choices = result._expansion.choices
        self.default_bases = not any(b.chosen for b in result._expansion.bases)
        self.covariance_name = result._covariance._short_name
        self.covariance_meaning = result._covariance._meaning.format(subject=self.subject)
        self.select, self.whole, self.wide = result._scope.select, result._scope.whole, result._wide
        self.calibrated = result._calibration is not None and result._calibration.by_sandwich
        self.judges_smooths = result._judges_smooths
        self.model_of_effects, self.model_of_terms = result._models
        self.debiased = result._debiases
        """Whether the coefficients' intervals come from the model of the effects."""
        self.logged = design.family.additive and design.encoder.terms.logs_response
        lag = "visits" if schedule.visits or not design.time else design.time
        self.lag_unit = "days" if design.time_unit else lag

    @cached_property
    def columns(self) -> pd.DataFrame:
        """Each linear column's `term`, `margins` and `sd`. The intercept is left out."""
        design = self._design
        rows = [
            (t.label, t.margins, design.scaling.x_scale[k]) for t in design.terms for k in t.columns
        ]
        return pd.DataFrame(rows, self.result._columns[design.slopes], ["term", "margins", "sd"])

    def names_of(self, columns: range) -> list[str]:
        """The names of a linear block's columns."""
        return [self._design.names[k] for k in columns]

    @property
    def kept_columns(self) -> Bools:
        """Which of the `columns` are exempt from selection."""
        return ~self.result._scope.selectable[self._design.slopes]

    @property
    def scores(self) -> pd.Series:
        """The score of each linear column's block."""
        blocks = self.result._blocks
        by_column = np.repeat(blocks.closed(self.result._scores), blocks.sizes)
        return pd.Series(by_column[self._design.shown], self.names)

    @cached_property
    def blocks(self) -> pd.DataFrame:
        """The fields of each `Block`, its `size`, and whether it is `selected`."""
        blocks = self.result._blocks
        return pd.DataFrame(blocks).assign(size=blocks.sizes, selected=self.result._chosen_blocks)

    @cached_property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's `label` and `column`, what it varies `by`, and its basis's `width`."""
        pairs = zip(self._design.smooths, self._expansion.smooth_terms, strict=True)
        rows = [(s.label, s.name, s.by.name if s.by else "", len(t.columns)) for s, t in pairs]
        return pd.DataFrame(rows, self.result._smooth_index, ["label", "column", "by", "width"])

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Each curve's `label`, `column` and `by`, under the name that `smooth` takes."""
        curves = self._expansion.curves
        table = self.smooths.iloc[[curve.smooth for curve in curves]].drop(columns="width")
        return table.assign(label=[c.label for c in curves]).set_axis([c.name for c in curves])

    def by_term(self, selected: Bools) -> Bools:
        """Verdicts on the blocks (..., blocks), as verdicts on the formula's terms."""
        return self.result._blocks.by_term(selected)

    def rows(self) -> pd.DataFrame:
        """The `observed` response and the `fitted` mean of the rows used, by place in the input."""
        rows, means = self._design.rows, self.result._model.means(self.result._uncertainty.mean)
        return pd.DataFrame({"observed": rows.y, "fitted": means}, rows.source)

    def outcomes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The response `y` of some new rows, their `trials` and their `sampling` weights."""
        return read_outcomes(self._design, frame)

    def binned_residuals(self) -> pd.DataFrame:
        """A row for each bin of the `fitted` mean: its `rows`, their mean `residual` with its
        cluster-robust `se`, and the mean `square` of their Pearson residuals."""
        rows, model = self.rows(), self.result._model
        rows["residual"] = rows.pop("observed") - rows["fitted"]
        rows["square"] = model.pearson(self.result._uncertainty.mean) ** 2
        count, ranks = int(np.clip(len(rows) ** 0.5 / 3, 2, 20)), rows["fitted"].round(10).rank()
        groups = rows.groupby(bins := ((ranks - 1) * count // len(rows)).to_numpy())
        centred = rows["residual"] - groups["residual"].transform("mean")
        sums = centred.groupby([bins, model.grouping.units.membership]).sum()
        errors = (sums**2).groupby(level=0).sum() ** 0.5 / groups.size()
        return groups.mean().assign(rows=groups.size(), se=errors)

    def predictor(self) -> Floats:
        """η = Dc of the `rows`, standardised."""
        return self.result._model.matrix[:, :-1] @ self.result._uncertainty.mean

    def information(self, change: Floats) -> float:
        """δ'V⁻¹δ for a change in the `predictor`, under the estimated covariance."""
        model = self.result._fitted_model
        own = change[:, None] / self._design.family.scale
        thetas = self.result._covariance_draws(50)
        return float(np.mean([(model.whiten(theta, own) ** 2).sum() for theta in thetas]))

    @property
    def variances(self) -> list[str]:
        """The names of the covariance parameters that are variances."""
        structure = self.result._model.structure
        names = np.array(list(structure.report(self.result._uncertainty.theta[:1])))
        return names[structure.is_variance | (structure.kinds == "deviation")].tolist()

    def linear_columns(self) -> pd.DataFrame:
        """The values of the `columns` in the `rows`."""
        rows = self._design.rows
        return pd.DataFrame(rows.x[:, self._design.slopes], rows.source, self.columns.index)

    def curve_rows(self, name: str) -> pd.DataFrame:
        """The rows that a curve describes: its column as a `number` and `at` the user's values, the
        curve's `estimate`, and the `partial` residual unless the curve is a slope, or there is a
        link."""
        curve, mean = named_curve(self._expansion, name), self.result._uncertainty.mean
        design, rows, points = self._design, self._design.rows, self._expansion.observed(curve)
        table = pd.DataFrame(
            {"number": points, "estimate": self._expansion.curve(curve, points).value(mean)}
        )
        table["at"] = in_user_units(points, design.smooth_unit(curve.smooth))
        if self.family.additive and (
            curve.level is not None or not design.smooths[curve.smooth].by
        ):
            errors = design.family.scale * self.result._model.pearson(mean)
            own = self._expansion.arguments(
                curve, rows.x, np.broadcast_to(errors[:, None], rows.z.shape)
            )
            table["partial"] = table["estimate"] + own
        return table

    def drawn_curve(self, name: str, level: float, simultaneous: bool) -> pd.DataFrame:
        """`smooth`, at its column's values if those are so few that it may swing between them."""
        curve, at = named_curve(self._expansion, name), None
        if (
            self.has_rows
            and len(values := np.unique(self._expansion.observed(curve))) <= MOST_VISITS
        ):
            at = in_user_units(values, self._design.smooth_unit(curve.smooth))
        return self.curve(name, at, level, simultaneous)

    def curve(self, name: str, at: Any, level: float, simultaneous: bool = False) -> pd.DataFrame:
        """`smooth` without its notes, since the result has said where it rests on too little."""
        return self.result._smooth(name, at, level, simultaneous).table

    def points_with_data(self, name: str) -> Any:
        """Where to measure a curve: at its column's values if they are few, and else at those
        points of the default grid that lie near one. Without the rows, only times are known."""
        curve = named_curve(self._expansion, name)
        points, is_time = curve.grid(), self.curves["column"][name] == self.time
        values = np.array(self.schedule.shared_times if is_time else ())
        if self.has_rows:
            values = np.unique(self._expansion.observed(curve))
        values = values[(points[0] <= values) & (values <= points[-1])]
        if len(values) > MOST_VISITS:
            reach = _NEAR * np.ptp(points)
            points = points[
                np.searchsorted(values, points + reach) > np.searchsorted(values, points - reach)
            ]
        elif len(values):
            points = values
        return in_user_units(points, self._design.smooth_unit(curve.smooth))

    def profile_axes(self, along: Any = None, by: Any = None) -> list[str]:
        """The predictor to draw means along, then the factor to draw them by, if there is one."""
        return choose_axes(self._expansion, self.result._scope.selectable, along, by)

    @property
    def averaged_over(self) -> str:
        """What the default means and effects give the same weight, in the plural."""
        average = usual_average(self._design, None)
        if average == "trials" and self._design.has_exposure:
            return "units of exposure"
        return self.subjects if average == "subjects" else average

    def per_exposure(self, average: str | None) -> bool:
        """Whether the means of this average are rates for one unit of exposure."""
        return self._design.has_exposure and average in (None, "trials")

    def mean_profiles(
        self, names: list[str], level: float, average: str | None, limits: tuple[Any, Any] | None
    ) -> tuple[Noted, pd.DataFrame]:
        """The adjusted and the `observed` means, by `along` and `by`, which stand for the `names`.

        `limits` are the first and the last value of `along` that are wanted.
        """
        grid, observed = observed_means(self._design, names, limits, self.per_exposure(average))
        source, population = self.result._inference, self.result._population(None, average)
        question = ask_means(source.expansion, grid, population)
        settings = question.settings.set_axis(observed.columns[:-1], axis=1)
        found, notes = answer(source, question, level, False)
        return Noted(settings.join(found), notes), observed

    def effects(
        self,
        variables: Any,
        *,
        at: Any = None,
        data: Any = None,
        average: str | None = None,
        level: float = LEVEL,
        simultaneous: bool = False,
        **compared: Any,
    ) -> Noted:
        """The result's `effects`, with each `effect` as a record in place of its labels."""
        asked = Compared(**compared), self.result._population(data, average)
        return self.result._effects(variables, at, *asked, level, simultaneous)

    @property
    def estimates(self) -> pd.Series:
        """The column `estimate` of the result's `coefficients`."""
        return self.result._estimates.iloc[self._design.shown]

    def coefficients(self, level: float, names: Collection[str]) -> pd.DataFrame:
        """Those rows of the result's `coefficients` that it has."""
        shown = self.result._shown
        at = shown[self.result._columns[shown].isin(names)]
        return self.result._coefficients(level, at).table

    def coefficients_of_effects(self, level: float) -> pd.DataFrame:
        """The linear coefficients in the model that means and effects come from."""
        source = self.result._inference
        if self.debiased:
            return around_estimates(self.coefficients(level, self.names))
        return source.infer(source.expansion.coefficients(self.result._shown), level, False).table

    def subject_profiles(self, subjects: Any) -> tuple[list[tuple[Any, pd.DataFrame]], bool]:
        found, model = self.result._uncertainty, self.result._model.unweighted()
        return subject_profiles(model, found.theta.mean(axis=0), found.mean, subjects)

    def imputed_values(self) -> dict[str, tuple[pd.Series, pd.Series]]:
        """For each imputed predictor, its observed values, and the imputed ones of all tables."""
        if (imputed := self._design.rows.imputed) is None:
            raise APLMError('Nothing was imputed. Build the model with missing="impute".')
        tables, found = list(map(Predictors, self._design.completed())), {}
        for name, at in imputed.holes.items():
            if name in tables[0].readers:
                values = [
                    pd.Series(in_user_units(own.values(name), self.units[name])) for own in tables
                ]
                found[name] = values[0].drop(at), pd.concat([own.iloc[at] for own in values])
        if not found:
            raise APLMError("No term reads an imputed column directly, so there is none to plot.")
        return found

    @cached_property
    def variables(self) -> Variables:
        return Variables(self._design)
