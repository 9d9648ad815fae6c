"""The questions that a fit and a posterior both answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, flag, number
from bayes_aplm.core._limits import MAX_GRID
from bayes_aplm.core._notes import Note, Noted, announce, texts, unique
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.table._columns import as_frame
from bayes_aplm.errors import APLMError
from bayes_aplm.results._averages import Population
from bayes_aplm.results._contrasts import effect_table, labelled
from bayes_aplm.results._curves import Bands, curve_table
from bayes_aplm.results._effects import (
    ESTIMATES,
    Compared,
    Inference,
    Question,
    answer,
    ask_effects,
    ask_means,
)
from bayes_aplm.results._prediction import predict
from bayes_aplm.results._report import Reported
from bayes_aplm.results._subjects import random_effects
from bayes_aplm.results._uncertainty import Draws, Normal
from bayes_aplm.results._variogram import variogram_table
from bayes_aplm.storage._file import write
from bayes_aplm.working._calibration import Calibration
from bayes_aplm.working._model import WorkingModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLASSES = ("absent", "linear", "nonlinear")


@dataclass(frozen=True, eq=False, repr=False)
class Result(Reported, ABC):
    """Base of `Fit` and `Posterior`. Everything is reported in the data's units."""

    _expansion: Expansion
    _covariance: Covariance
    _uncertainty: Normal | Draws
    _scope: Scope
    _calibration: Calibration | None = field(default=None, kw_only=True)
    _notes: tuple[Note, ...]

    @abstractmethod
    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """The linear terms: `estimate, se, lower, upper, selected`, and the engine's columns."""

    @abstractmethod
    def covariance_intervals(self, level: float = LEVEL) -> pd.DataFrame:
        """`covariance_parameters` as `estimate, se, lower, upper`; NaN for one that is fixed."""

    @abstractmethod
    def plot(self, kind: str = "overview", level: float = LEVEL, *, ax: Any = None) -> "Figure":
        """A matplotlib figure."""

    @property
    @abstractmethod
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth."""

    @property
    @abstractmethod
    def _chosen(self) -> Bools:
        """Whether each linear column is selected."""

    @property
    @abstractmethod
    def _chosen_blocks(self) -> Bools:
        """Whether each block is selected."""

    @property
    @abstractmethod
    def _scores(self) -> Floats:
        """The threshold up to which each block is selected. Its |z| breaks ties."""

    @property
    @abstractmethod
    def _judges_smooths(self) -> bool:
        """Whether smooths are open to selection."""

    @property
    @abstractmethod
    def _inference(self) -> Inference:
        """What `means` and `effects` are taken from."""

    @abstractmethod
    def _discoveries(self, candidates: pd.DataFrame, fdr: float) -> Bools:
        """Which of these rows of `selection` are selected at a false discovery rate."""

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks and warnings that the summary ends with."""
        return texts(self._notes)

    @property
    def selected(self) -> list[str]:
        """The selected linear columns, the intercept aside. Those in `keep` count as selected."""
        slopes = self._design.slopes
        return list(self._columns[slopes][self._chosen[slopes]])

    @property
    def selected_terms(self) -> list[str]:
        """The selected formula terms, such as `site`, `arm:week` and `s(week)`, kept ones included.

        When columns are selected, a term counts if any of its columns does.
        """
        return list(self._term_index[self._blocks.by_term(self._chosen_blocks)])

    @property
    def selection(self) -> pd.DataFrame:
        """Each formula term's `columns`, whether it is `kept` and `selected`, and its `score`.

        The score ranks the terms, the highest first. A fit's is the λ up to which its path holds
        the term, or without a penalty the term's |z|.
        """
        blocks = self._blocks
        candidates = blocks.open & (blocks.of("linear") | self._judges_smooths)
        columns = {
            "columns": [len(term.columns) for term in self._expansion.terms],
            "kept": ~blocks.by_term(candidates) | blocks.by_term(~blocks.open & blocks.of("line")),
            "selected": blocks.by_term(self._chosen_blocks),
            "score": blocks.by_term(blocks.closed(self._scores)),
        }
        return pd.DataFrame(columns, self._term_index)

    def select(self, fdr: float | None = None, *, size: int | None = None) -> list[str]:
        """The formula terms that are selected at a false discovery rate, and the kept ones.

        With `size`, they are that many candidates of the highest `score`, and their margins.

        `fdr`, by default 0.1, is the share of the selections that are expected to be false. A fit
        applies Benjamini and Hochberg's rule to its `tests`, each of which asks about one term
        alone, so an interaction may come without its margins. Under `se="robust"` it takes the
        tests of `se="corrected"`, since the plain sandwich would not hold the rate.

        A spike-and-slab posterior takes the terms with the highest `inclusion`, while the mean of
        1 − `inclusion` is at most `fdr`, and while each is above its `prior_inclusion`.
        """
        table = self.selection
        chosen, candidates = table["kept"].to_numpy().copy(), table[~table["kept"]]
        if size is None:
            rate = 0.1 if fdr is None else number("fdr", fdr, 0, 1)
            chosen[~chosen] = self._discoveries(candidates, rate)
            return list(table.index[chosen])
        if fdr is not None:
            raise APLMError("select takes fdr or size. Leave one of them out.")
        margins = {term.label: term.margins for term in self._expansion.terms}
        # Of two terms that tie, a margin comes before the term above it.
        ranked = sorted(candidates.index, key=lambda k: (-table["score"][k], len(margins[k])))
        best = ranked[: count("size", size, 0, len(ranked))]
        return list(
            table.index[chosen | table.index.isin(set(best).union(*(margins[k] for k in best)))]
        )

    @property
    def calibration(self) -> pd.DataFrame | None:
        """Each term's `ratio` of robust to model-based errors, the `df` of the robust ones, and the
        `factor` by which its errors were widened. Imputed values widen them too, and add each
        term's `missing_information`. It is None if nothing was widened."""
        if self._calibration is None:
            return None
        return self._calibration.table(self._blocks).iloc[1 if self._design.fixed_effects else 0 :]

    @property
    def smooth_names(self) -> list[str]:
        """The names that `smooth` takes."""
        return [curve.name for curve in self._expansion.curves]

    @property
    def covariance_parameters(self) -> pd.Series:
        """The covariance parameters, fixed ones included: REML estimates or posterior means."""
        named = self._model.structure.report(self._uncertainty.theta)
        means = {name: values.mean() for name, values in named.items()}
        found = pd.Series(means | self._covariance._fixed(), name="estimate")
        return found * np.nan if self._unidentified else found

    def smooth(
        self, name: str, at: Any = None, level: float = LEVEL, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The centred curve of column `name`: `at, estimate, se, lower, upper`.

        For `s(t, by=g)`, `"t"` is the common curve and `"g[a]:s(t)"` is group a's. `"g:s(t)"` gives
        every group's, with a column `g`; for a numeric g it is the coefficient of g at each t.

        `at` defaults to 100 points across the observed range. A `simultaneous` band holds over
        that whole range at once; the default band holds point by point. A smooth that a fit drops
        is 0, with no band. The band of one that it selects holds the full model's band too.
        """
        return self._smooth(name, at, level, simultaneous).announced()

    def means(
        self,
        at: Mapping[str, Any] | None = None,
        level: float = LEVEL,
        *,
        data: Any = None,
        simultaneous: bool = False,
        average: str | None = None,
        geometric: bool = False,
    ) -> pd.DataFrame:
        """Adjusted means: the columns of `at`, then `estimate, se, lower, upper`.

        There is a row for each combination of the values in `at`, such as `{"arm": ["placebo",
        "drug"], "week": [4, 8]}`. It is the mean prediction over the rows used, or over `data`,
        with those columns set. `simultaneous` intervals hold for all the rows at once.

        `average="trials"` gives the same weight to each trial of a binomial response, or to each
        unit of a count's exposure. The means of such a count are then rates for one unit, unless
        `at` sets the exposure. That is the default where there are trials or an exposure.
        Otherwise it is `"subjects"`, who count alike however many rows they have. `"rows"` counts
        each row once, as the default does for `data` that has no ids.
        `geometric=True` carries the means of a `log(y)` response back to the units of y.
        A fit's means come from the full model, whatever was selected.
        """
        question = ask_means(
            self._inference.expansion, at, self._population(data, average), geometric
        )
        found = answer(self._inference, question, level, simultaneous).announced()
        return labelled(question.settings, found.drop(columns="p_value", errors="ignore"))

    def effects(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        between: tuple[Any, Any] | None = None,
        level: float = LEVEL,
        data: Any = None,
        simultaneous: bool = False,
        measure: str = "difference",
        change: Mapping[str, Any] | None = None,
        pairs: str = "reference",
        average: str | None = None,
    ) -> pd.DataFrame:
        """`variable, contrast`, the columns of `at`, `estimate, se, lower, upper`, and a fit's
        `p_value`.

        A factor's effects are the adjusted means of its levels less that of the reference, or with
        `pairs="all"` less each other's. A number's is its average slope, or with `between=(a, b)`
        the change from a to b. `change={"week": (0, 8)}` gives the effect at 8 less that at 0.
        By default every predictor outside `at` is shown. `at`, `data`, `average` and
        `simultaneous` are as for `means`; p-values are never adjusted.

        `measure="ratio"` divides the adjusted means instead, and `"odds_ratio"` their odds; a
        number's is then per unit. For a `log(y)` response the ratio is of geometric means.

        A fit's effects come from the full model, so they hold for dropped terms too. With wide
        data they come from double selection, and the default is the selected predictors.
        """
        compared, population = (
            Compared(between, change, pairs, measure),
            self._population(data, average),
        )
        found = self._effects(variables, at, compared, population, level, simultaneous)
        return effect_table(found.announced())

    def vcov(self) -> pd.DataFrame:
        """The covariance matrix that goes with the errors of `coefficients()`; NaN without one.

        A fit to wide data lists the selected terms alone.
        """
        at = self._listed
        return pd.DataFrame(self._covariance_of(at), self._columns[at], self._columns[at])

    def predict(
        self, data: Any, level: float = LEVEL, history: Any = None, *, interval: str = "mean"
    ) -> pd.DataFrame:
        """`estimate, se, lower, upper` on the index of `data`; NaN where a predictor is missing.

        By default this is the population mean. With `history`, a table of observed rows, it is
        each subject's own trajectory given those rows. `interval="observation"` widens either
        to a new measurement. With `nested_in`, the history of a unit informs its new subjects too.
        A history and an observation need a Gaussian response. A fit's interval for the population
        mean holds the full model's too, and so allows for the selection.

        If the subjects have `fixed_effects`, each row gets its subject's level: from `history`, or
        else from the rows fitted. A subject with no level is refused.
        """
        observation = choice("interval", interval, ("mean", "observation")) == "observation"
        frame, level = as_frame(data), coverage(level)
        if observation or history is not None:
            self._require_own_law("A forecast for one subject")
            values, notes = predict(
                self._model, self._uncertainty, self._freedom, frame, history, observation, level
            )
        else:
            values, notes = self._population_means(frame, level)
        announce(notes)
        return pd.DataFrame(values, frame.index, ESTIMATES)

    def residuals(self, kind: str = "raw") -> pd.Series:
        """Residuals of the rows used, in the input's order.

        `"raw"` is the response less the population mean; with `trials`, as a share of them.
        `"pearson"` divides that by the root of the family's variance function. `"whitened"` is
        Lᵢ⁻¹ times those, with LᵢLᵢ' = Vᵢ: uncorrelated and of variance 1 if V is right.
        """
        rows, model, found = self._design.rows, self._fitted_model.unweighted(), self._uncertainty
        if choice("kind of residual", kind, ("raw", "pearson", "whitened")) == "raw":
            return rows.series(rows.y - model.means(found.mean), "residual")
        if kind == "pearson":
            return rows.series(self._design.family.scale * model.pearson(found.mean), "residual")
        white = model.whiten(found.theta.mean(axis=0), model.residuals(found.mean)[:, None])
        return rows.series(white[:, 0], "residual")

    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted `intercept` at time 0 and `slope`, with their errors in `…_se`.

        They are departures from the population, as `ranef` gives. A fit's errors take its
        estimates as known, as lme4's do; a posterior's do not. With `nested_in` they are departures
        from the subject's unit, whose own is `unit_intercept`. Imputed tables are mixed.
        """
        self._require_own_law("random_effects")
        tables = [own.unweighted() for own in self._model.completed()]
        return random_effects(tables, *self._uncertainty.some(max(1_000 // len(tables), 1)))

    def variogram(self, bins: int = 12) -> pd.DataFrame:
        """The Pearson residuals' variogram beside the fitted: `lag, pairs, observed, fitted`."""
        thetas, mean = self._covariance_draws(100), self._uncertainty.mean
        return variogram_table(self._model, thetas, mean, count("bins", bins, most=MAX_GRID))

    def save(self, path: str | PathLike[str], *, rows: bool = True) -> None:
        """Write one netCDF file that `bayes_aplm.load` reads.

        The file holds the subjects' ids and data unless `rows=False`. Without them a loaded
        result has no residuals, variogram, bootstrap, predictive checks or `loo`.

        A file holds no code. It keeps the name and the numbers of your own penalty, prior or
        covariance, and a call that needs more says so.
        """
        write((self if flag("rows", rows) else self._without_rows())._without_code(), path)

    def _coefficients(self, level: float, at: Ints) -> Noted:
        """Some rows of `coefficients`, in increasing order."""
        return Noted(self.coefficients(level).iloc[at - self._design.shown.start])

    @property
    def _shown(self) -> Ints:
        """The linear columns that `coefficients` has."""
        return np.arange(len(self._columns))[self._design.shown]

    @property
    def _listed(self) -> Ints:
        """Those that a summary has."""
        return self._shown[self._chosen[self._shown] | (not self._wide)]

    def _covariance_of(self, at: Ints) -> Floats:
        """Some rows and columns of `vcov`."""
        return self._uncertainty.spread(self._expansion.coefficients(at))

    @property
    def _estimates(self) -> pd.Series:
        """The column `estimate` of `coefficients`."""
        values = self._expansion.linear(self._uncertainty.mean)
        return pd.Series(values, self._columns, name="estimate")

    def _smooth(self, name: str, at: Any, level: float, simultaneous: bool) -> Noted:
        bands = Bands(self._uncertainty, self._curve_freedom, coverage(level), simultaneous)
        return curve_table(self._expansion, name, at, bands)

    def _population_means(self, frame: pd.DataFrame, level: float) -> tuple[Floats, list[Note]]:
        """`predict` without a history."""
        return predict(self._model, self._uncertainty, self._freedom, frame, None, False, level)

    def _effects(
        self,
        variables: Any,
        at: Any,
        compared: Compared,
        population: Population,
        level: float,
        joint: bool = False,
    ) -> Noted:
        """Each `effect` as a record, beside its estimates."""
        question = self._ask_effects(variables, at, compared, population)
        found, notes = answer(self._inference, question, level, joint)
        return Noted(found.assign(effect=pd.Series(question.effects, found.index, object)), notes)

    def _ask_effects(
        self, variables: Any, at: Any, compared: Compared, population: Population
    ) -> Question:
        predictors = Predictors(self._design)
        if variables is compared.between is compared.change is None and self._wide:
            variables = predictors.read_by(self.selected_terms, at)
            variables = [name for name in variables if not predictors.is_absorbed(name)]
        question = ask_effects(self._inference.expansion, variables, at, compared, population)
        names = {effect.variable for effect in question.effects}
        within = {name for name in names if self._is_within(predictors, name)}
        effects = [
            replace(effect, within=self._design.noun[1]) if effect.variable in within else effect
            for effect in question.effects
        ]
        return question._replace(effects=effects)

    def _is_within(self, predictors: Predictors, name: str) -> bool:
        """Whether a predictor's effect is the estimate within subjects. Its subjects' means give
        that only under a covariance which weighs all the rows of a subject alike."""
        alike = self._covariance._orderless and not self._design.schedule.unequal
        if self._design.absorbs_subjects:
            return not predictors.is_absorbed(name)
        return alike and predictors.has_subject_mean(name)

    def _require_own_law(self, what: str) -> None:
        """Refuse what needs the library's likelihood, if the result does not rest on it."""

    def _population(self, data: Any, average: str | None) -> Population:
        return Population(data, average)

    def _without_rows(self) -> Self:
        design = replace(self._design, stored_rows=None, notes=())
        left_out = "Saved without the subjects' rows or the notes on the data, which may name them."
        own = (note.anonymous for note in self._notes if note not in self._design.notes)
        notes = unique([Note("without_rows", left_out, category=None), *own])
        return replace(self, _expansion=replace(self._expansion, design=design), _notes=notes)

    def _without_code(self) -> Self:
        """The result with numbers in place of a user's covariance function."""
        if not self._covariance._is_code:
            return self
        design = self._design
        clusters = None if design.stored_rows is None else design.rows.clusters
        covariance = self._covariance._with_numbers(design.schedule, clusters, self._thetas_in_use)
        return replace(self, _covariance=covariance)

    def _covariance_draws(self, most: int) -> Floats:
        """At most so many draws of θ; their mean, if the covariance was loaded without code."""
        if self._covariance._lacks_code:
            return self._uncertainty.theta.mean(axis=0)[None]
        return self._uncertainty.some(most)[0]

    @property
    def _thetas_in_use(self) -> Floats:
        """The values of θ at which tables and residuals need the covariance, shape (·, k)."""
        return self._uncertainty.theta.mean(axis=0)[None]

    @property
    def _unidentified(self) -> bool:
        """Whether fixed effects leave the covariance's parameters without a meaning."""
        return self._design.absorbs_subjects and self._covariance._level is None

    @property
    def _design(self) -> Design:
        return self._expansion.design

    @property
    def _wide(self) -> bool:
        """Whether the candidates are so many that tables and plots show the selected ones alone."""
        return False

    @property
    def _debiases(self) -> bool:
        """Whether the coefficients' errors come from another model than their estimates."""
        return False

    @property
    def _models(self) -> tuple[str, str]:
        """Where the means and effects come from, and where the coefficients and curves do, if
        those are two models."""
        return "", ""

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._expansion, self._scope)

    @property
    def _classes(self) -> list[str]:
        """What is selected of each smooth."""
        lines, curves = (self._chosen_blocks[self._blocks.of(part)] for part in ("line", "curve"))
        return [CLASSES[k] for k in np.where(curves, 2, 1 * lines)]

    @property
    def _smooth_index(self) -> pd.Index:
        return pd.Index([smooth.key for smooth in self._design.smooths], name="smooth")

    @property
    def _term_index(self) -> pd.Index:
        return pd.Index([term.label for term in self._expansion.terms], name="term")

    @property
    def _columns(self) -> pd.Index:
        return pd.Index(self._design.names, name="term")

    @property
    def _model(self) -> WorkingModel:
        """Made anew, so that a result never holds the matrix of its rows."""
        return WorkingModel.of(self._expansion, self._covariance)

    @property
    def _fitted_model(self) -> WorkingModel:
        return self._model.at(self._uncertainty.mean)

    def _freedom(self, columns: Floats) -> Any:
        """The degrees of freedom of the predictions for these rows, if the engine has such."""
        return None

    def _curve_freedom(self, curve: Curve) -> Any:
        return None
