"""The tables of a fit against a posterior, and their measures of agreement."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison._decomposition import decompose
from bayes_aplm.comparison._effects import paired_effects
from bayes_aplm.comparison._measures import selection_agreement
from bayes_aplm.core._arguments import number
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.results._contrasts import effect_table

_INCLUSIONS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99)
_SHARES = ("share", "jaccard", "kappa")


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide:
    """The tables of a `Comparison`. docs/methods.md defines each measure."""

    fit: Fit
    posterior: Posterior
    level: float
    terms: pd.DataFrame
    """Both analyses and their agreement, by linear column, the intercept aside."""
    smooths: pd.DataFrame
    """The distance between the curves, and the stretches where their bands are `apart`."""
    reasons: pd.DataFrame
    """The evidence on each disagreement: `term, kind, sentence`."""
    formula_terms: pd.DataFrame
    """By formula term, smooths included: `kept, fit_selected, posterior_selected, agree`."""

    @property
    def agreement(self) -> pd.Series:
        """`both, fit_only, posterior_only, neither, share, jaccard, kappa`, then mean `overlap` and
        median `width_ratio` over the columns that the fit selects. An undefined measure is NaN.
        Terms that both keep are not counted.
        If either side has `select="terms"`, formula terms are counted, and else columns.
        """
        measures = self._agreement(
            self._of_fit.blocks["selected"], self._of_posterior.blocks["selected"]
        )
        chosen = self.terms[self.terms["fit_selected"]]
        ratios = chosen["width_ratio"].dropna()
        intervals = {"overlap": chosen["overlap"].mean(), "width_ratio": ratios.quantile(0.5)}
        return pd.Series(measures | intervals, name="agreement", dtype=float)

    @property
    def selection_table(self) -> pd.DataFrame:
        """The two-by-two table of the selections."""
        counts = self.agreement[["both", "fit_only", "posterior_only", "neither"]].to_numpy(int)
        rows, columns = ["fit selects", "fit drops"], ["posterior selects", "posterior drops"]
        return pd.DataFrame(counts.reshape(2, 2), rows, columns)

    @cached_property
    def decomposition(self) -> pd.DataFrame:
        """By linear column, the posterior mean less the fit's estimate, in four parts that add up.

        `penalty` leads from the selected model to the full one. `covariance` then takes the
        posterior's mean covariance, and `smoother` its smooths, at their mean scales. `prior` is
        the rest. It needs the rows, and a fit that has a full model.
        """
        return decompose(self._of_fit, self._of_posterior)

    def effects(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        between: tuple[Any, Any] | None = None,
        data: Any = None,
        measure: str = "difference",
        change: Mapping[str, Any] | None = None,
        pairs: str = "reference",
        average: str | None = None,
    ) -> pd.DataFrame:
        """The `effects` of both, as `fit_…` and `posterior_…`, and the `overlap` of the intervals.

        The fit's come from the full model, and the posterior's are shrunk by its prior.
        Among many candidates, the default is the predictors that either side selects.
        """
        asked: dict[str, Any] = {"at": at, "between": between, "change": change, "pairs": pairs}
        asked |= {"data": data, "average": average, "measure": measure}
        sides = self._of_fit, self._of_posterior
        if variables is between is change is None and self._of_fit.wide:
            either = [*self.fit.selected_terms, *self.posterior.selected_terms]
            variables = self._of_fit.variables.read_by(either, at)
        return effect_table(
            paired_effects(*sides, variables, level=self.level, **asked).announced()
        )

    def agreement_by_lam(self) -> pd.DataFrame:
        """The selection measures at each λ of the fit's path, against the posterior's selection."""
        path, theirs = self._of_fit.path(), self._of_posterior.blocks["selected"]
        return pd.DataFrame([self._agreement(own, theirs) for own in path.to_numpy()], path.index)

    def agreement_by_threshold(self, thresholds: Iterable[float] | None = None) -> pd.DataFrame:
        """The selection measures as the posterior's threshold moves, against the fit's selection.

        A threshold is an inclusion probability under spike-and-slab, and else an interval's level.
        """
        if thresholds is None:
            thresholds = _INCLUSIONS if self._of_posterior.exact_zeros else _LEVELS
        values = [number("Each threshold", threshold, 0, 1) for threshold in thresholds]
        ours = self._of_fit.blocks["selected"]
        rows = [self._agreement(ours, self._of_posterior.support > value) for value in values]
        return pd.DataFrame(rows, pd.Index(values, name="threshold"))

    @cached_property
    def _of_fit(self) -> FitEvidence:
        return FitEvidence(self.fit)

    @cached_property
    def _of_posterior(self) -> PosteriorEvidence:
        return PosteriorEvidence(self.posterior)

    @property
    def _by_term(self) -> bool:
        return self._of_fit.whole or self._of_posterior.whole

    def _agreement(self, fit: Any, posterior: Any) -> dict[str, float]:
        """The measures of agreement, from each side's verdicts on its own blocks."""
        ours, theirs, blocks = np.asarray(fit), np.asarray(posterior), self._of_fit.blocks
        if self._by_term:
            ours, theirs = self._of_fit.by_term(ours), self._of_posterior.by_term(theirs)
            counted = ~self.formula_terms["kept"]
        else:
            counted = (blocks["part"] == "linear") & (
                blocks["open"] | self._of_posterior.blocks["open"]
            )
        found = selection_agreement(ours[counted], theirs[counted])
        return found if self._of_fit.selects else found | dict.fromkeys(_SHARES, math.nan)
