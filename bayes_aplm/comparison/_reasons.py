"""The evidence behind a disagreement, in plain sentences. Each states a fact, not a cause."""

import math

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.bayesian._diagnostics import MAX_R_HAT, MIN_ESS, show_r_hat
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.core._types import Floats
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist._groups import charges
from bayes_aplm.frequentist._screening import extended_charge

_BORDERLINE_Z = (1.5, 3.0)
_BORDERLINE_INCLUSION = (0.25, 0.75)
_BORDERLINE_SIGN = (0.9, 0.99)
_COLLINEAR = 0.5
_ERROR_RATIO = 1.3


def reasons(fit: Fit, posterior: Posterior) -> pd.DataFrame:
    """One row (`term, kind, sentence`) for each piece of evidence on each disputed term."""
    found: list[tuple[str, str, str]] = []
    if fit._selects and fit._scope.whole != posterior._scope.whole:
        text = f"The fit selects {fit._scope.select}, and the posterior {posterior._scope.select}."
        differ = fit.selection["selected"] != posterior.selection["selected"]
        found = [(term, "selected differently", text) for term in differ.index[differ]]
    elif fit._selects:
        judged = (fit._blocks.of("linear") | fit._scope.whole) & (fit._blocks.sizes > 0)
        for k in np.flatnonzero(judged & (fit._chosen_blocks != posterior._chosen_blocks)):
            found += _Dispute(fit, posterior, int(k)).evidence()
    return pd.DataFrame(found, columns=["term", "kind", "sentence"])


def interval_remarks(fit: Fit, terms: pd.DataFrame) -> list[str]:
    """For each term whose intervals differ widely, what selection and the penalty did to it."""
    if (full := fit._full) is None:
        return []
    lines = []
    table = fit.coefficients().assign(
        full=full.estimate, full_se=full.model_se if fit._se == "model" else full.robust_se
    )
    far = (terms["difference_in_se"].abs() > 1) | (np.log(terms["width_ratio"]).abs() > np.log(1.5))
    before, after = (
        ("In the full model", "in the selected one")
        if fit._scope.whole
        else ("Without the penalty", "with it")
    )
    for term, row in table.loc[terms.index[far]].iterrows():
        lines.append(
            f"{term}: the intervals differ widely. {before} the estimate is "
            f"{row['full']:.3g} (standard error {row['full_se']:.2g}); {after}, "
            f"{row['estimate']:.3g} ({row['se']:.2g})."
        )
    return lines if fit.lam else []


class _Dispute:
    """Block k, which only one side selects. Both sides have the same blocks."""

    def __init__(self, fit: Fit, posterior: Posterior, k: int) -> None:
        self.fit, self.posterior, self.k, self.block = fit, posterior, k, fit._blocks[k]
        sides = {"fit": fit._chosen_blocks, "posterior": posterior._chosen_blocks}
        self.chooser, self.other = sorted(sides, key=lambda side: not sides[side][k])
        self.by_chooser, self.by_other = sides[self.chooser], sides[self.other]
        self.columns = list(self.block.columns) if self.block.part == "linear" else []

    def evidence(self) -> list[tuple[str, str, str]]:
        texts = {
            "kept": self.kept(),
            "margin": self.margin(),
            "borderline": self.borderline(),
            "collinear": self.partner(),
            "robust errors": self.errors(),
            "sampler": self.sampler(),
        }
        texts = {kind: text for kind, text in texts.items() if text} or {
            "none": "No borderline signal, collinear partner, gap between robust and model-based "
            f"errors or sampler fault shows: {self.strength()}."
        }
        return [(self.block.label, kind, text) for kind, text in texts.items()]

    def kept(self) -> str:
        if self.block.open == self.posterior._blocks[self.k].open:
            return ""
        return f"Only the {'posterior' if self.block.open else 'fit'} exempts it from selection."

    def margin(self) -> str:
        blocks = zip(self.fit._blocks, self.by_chooser, strict=True)
        above = [block.label for block, chosen in blocks if chosen and self.k in block.margins]
        return f"It is a margin of {above[0]}, which the {self.chooser} selects." if above else ""

    def z(self) -> float:
        """The full model's evidence, as the |z| with the same p-value."""
        full, statistics = self.fit._full, self.fit._statistics
        if statistics is not None:
            return -special.ndtri(special.chdtrc(len(self.block.columns), statistics[self.k]) / 2)
        assert full is not None  # only whole terms are selected without it
        factor = 1 if self.fit._calibration is None else self.fit._calibration.factors[self.k]
        return abs(full.estimate[self.k] / full.model_se[self.k]) / factor

    def support(self) -> float:
        """The inclusion probability, or else the share on one side of 0 or its like for a term."""
        posterior = self.posterior
        if posterior._exact_zeros:
            return posterior._support[self.k]
        if posterior._scope.whole:
            return (1 + posterior._support[self.k]) / 2
        draws = posterior._linear_draws[:, self.k]
        return max((draws > 0).mean(), (draws < 0).mean())

    def strength(self) -> str:
        fit, support = self.fit, self.support()
        kind = "model-based" if fit._calibration is None else "calibrated"
        ours = f"its unpenalised estimate is {self.z():.1f} {kind} standard errors from 0"
        if fit._statistics is not None:
            wide, blocks = fit._settings.wide, fit._blocks
            single = extended_charge(fit._design.n_rows, int(blocks.open.sum()) * wide)
            needed = charges(blocks.sizes, single)[self.k]
            where = "beside the selected terms" if wide else "in the full model"
            ours = (
                f"its {kind} χ² {where} is {fit._statistics[self.k]:.1f} on "
                f"{len(self.block.columns)} df, where selection needs about {needed:.1f}"
            )
        if self.posterior._exact_zeros:
            theirs = f"its inclusion probability is {support:.2f}, where selection needs 0.5"
        elif fit._scope.whole:
            theirs = (
                f"its credible region excludes 0 up to the level {2 * support - 1:.1%}, where "
                "selection needs 95%"
            )
        else:
            theirs = (
                f"the posterior puts {support:.1%} on one side of 0, where selection needs 97.5%"
            )
        return f"{ours}, and {theirs}"

    def borderline(self) -> str:
        low, high = _BORDERLINE_INCLUSION if self.posterior._exact_zeros else _BORDERLINE_SIGN
        if _BORDERLINE_Z[0] <= self.z() <= _BORDERLINE_Z[1] or low <= self.support() <= high:
            return f"The signal is borderline: {self.strength()}."
        return ""

    def correlations(self) -> Floats:
        """With each unrelated linear block: the correlation, or the largest canonical one."""
        blocks = self.fit._blocks
        matrix = self.fit._full.correlation if self.fit._full else self.plain_correlation()
        skip, found = self.fit._design.slopes.start, np.zeros(len(blocks))
        own = np.array(self.columns, dtype=np.int64) - skip
        for j, block in enumerate(blocks if self.columns else ()):
            related = j == self.k or j in self.block.margins or self.k in block.margins
            if block.term and block.part == "linear" and not related:
                its = np.array(block.columns) - skip
                cross = matrix[np.ix_(own, its)]
                for at in (own, its):
                    cross = np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(at, at)]), cross).T
                found[j] = cross.item() if cross.size == 1 else np.linalg.norm(cross, 2)
        return found

    def plain_correlation(self) -> Floats:
        """For wide data, which have no full model. Without the rows, no partner is named."""
        design = self.fit._design
        if design.stored_rows is None:
            return np.eye(len(design.names) - design.intercept)
        return np.atleast_2d(np.corrcoef(design.rows.x[:, design.slopes], rowvar=False))

    def partner(self) -> str:
        """The most correlated term, preferring one that the other side selects instead."""
        correlation, by_chooser, by_other = self.correlations(), self.by_chooser, self.by_other
        close, subject = (
            np.abs(correlation) >= _COLLINEAR,
            "It" if self.fit._scope.whole else "Its column",
        )
        for candidates, ending in (
            (close & by_other & ~by_chooser, f"which the {self.other} selects instead"),
            (close & by_other, "which both select"),
            (
                close & ~by_chooser,
                f"which the {self.chooser} leaves out; the data hardly separate the two",
            ),
        ):
            if candidates.any():
                j = int(np.argmax(np.abs(correlation) * candidates))
                ending = ending if abs(correlation[j]) >= 0.7 else ending.split(";")[0]
                label = self.fit._blocks[j].label
                return f"{subject} has correlation {correlation[j]:.2f} with {label}, {ending}."
        return ""

    def errors(self) -> str:
        sides = {"fit": self.fit, "posterior": self.posterior}
        trusting = [name for name, result in sides.items() if result._calibration is None]
        if not (trusting and self.columns and self.fit._full):
            return ""
        ratios = self.fit._full.robust_se[self.columns] / self.fit._full.model_se[self.columns]
        if 1 / _ERROR_RATIO < (ratio := math.sqrt((ratios**2).mean())) < _ERROR_RATIO:
            return ""
        who = "both selections trust" if len(trusting) == 2 else f"only the {trusting[0]} trusts"
        return (
            f"In the full model its robust standard error is {ratio:.2f} times the model-based "
            f"one, while {who} the covariance."
        )

    def sampler(self) -> str:
        found, divergences = self.posterior._diagnostics, self.posterior.divergences
        at = self.columns or slice(self.posterior._expansion.n_linear, None)
        r_hat, ess = np.fmax.reduce(found.r_hat[at]), np.fmin.reduce(found.ess[at])
        if not (r_hat > MAX_R_HAT or ess < MIN_ESS or divergences):
            return ""
        return (
            f"The sampler is unreliable here: R-hat {show_r_hat(r_hat)}, effective sample size "
            f"{np.floor(ess):.0f}, {divergences} divergences."
        )
