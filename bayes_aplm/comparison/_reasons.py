"""The evidence behind a disagreement, in plain sentences. Each states a fact, not a cause."""

import math

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian.chains._diagnostics import show_r_hat
from bayes_aplm.comparison._discrepancies import far_reasons
from bayes_aplm.core._thresholds import LARGE_RATIO, MAX_R_HAT, MIN_ESS, USUAL_SHARE
from bayes_aplm.frequentist._evidence import FitEvidence

_BORDERLINE_Z = (1.5, 3.0)
_BORDERLINE_INCLUSION = (0.25, 0.75)
_BORDERLINE_SIGN = (0.9, 0.99)
_INSEPARABLE = 0.7
_COLLINEAR = 0.5


def reasons(fit: FitEvidence, posterior: PosteriorEvidence) -> pd.DataFrame:
    """One row (`term, kind, sentence`) for each piece of evidence on each disputed term."""
    found: list[tuple[str, str, str]] = []
    if fit.selects and fit.whole != posterior.whole:
        text = f"The fit selects {fit.select}, and the posterior {posterior.select}."
        differ = fit.result.selection["selected"] != posterior.result.selection["selected"]
        found = [(term, "selected differently", text) for term in differ.index[differ]]
    elif fit.selects:
        open_to_both = ((fit.blocks["part"] == "linear") | fit.whole) & (fit.blocks["size"] > 0)
        for k in np.flatnonzero(
            open_to_both & (fit.blocks["selected"] != posterior.blocks["selected"])
        ):
            found += _Dispute(fit, posterior, int(k)).evidence()
    return pd.DataFrame(found + far_reasons(fit, posterior), columns=["term", "kind", "sentence"])


class _Dispute:
    """Block k, which only one side selects. Both sides have the same blocks."""

    def __init__(self, fit: FitEvidence, posterior: PosteriorEvidence, k: int) -> None:
        self.fit, self.posterior, self.k, self.block = fit, posterior, k, fit.blocks.iloc[k]
        sides = {"fit": fit.blocks["selected"], "posterior": posterior.blocks["selected"]}
        self.chooser, self.other = sorted(sides, key=lambda side: not sides[side][k])
        self.by_chooser, self.by_other = sides[self.chooser], sides[self.other]
        self.columns = fit.names_of(self.block["columns"]) if self.block.part == "linear" else []

    def evidence(self) -> list[tuple[str, str, str]]:
        texts = {
            "kept": self.kept(),
            "margin": self.margin(),
            "prior": self.prior(),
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
        if self.block.open == self.posterior.blocks["open"][self.k]:
            return ""
        return f"Only the {'posterior' if self.block.open else 'fit'} exempts it from selection."

    def margin(self) -> str:
        chosen = self.fit.blocks[self.by_chooser].itertuples()
        above = [block.label for block in chosen if self.k in block.margins]
        return f"It is a margin of {above[0]}, which the {self.chooser} selects." if above else ""

    def prior(self) -> str:
        """A sentence for when the posterior's verdict would be the fit's, had the term started as a
        plain covariate usually does."""
        posterior, k = self.posterior, self.k
        if not (posterior.has_switches and posterior.blocks["open"][k]):
            return ""
        before, after = posterior.prior_support[k], posterior.support[k]
        margins, given = posterior.given_margins(k)
        if margins:
            weakest = min(margins, key=lambda margin: posterior.support[margin])
            if self.chooser != "fit" or not (given > 0.5 or posterior.support[weakest] <= 0.5):
                return ""
            among = f" Among the draws that have them, its own is {given:.2f}."
            return (
                "The prior lets it in only beside its margins, and "
                f"{posterior.blocks['label'][weakest]} has an inclusion of "
                f"{posterior.support[weakest]:.2f}.{'' if np.isnan(given) else among} To judge it "
                "by itself, put its margins in keep=."
            )
        odds = USUAL_SHARE * after * (1 - before), (1 - USUAL_SHARE) * (1 - after) * before
        usual = odds[0] / sum(odds)
        if posterior.blocks["part"][k] == "curve" or (usual > 0.5) == (after > 0.5):
            return ""
        return (
            f"The prior decides: its inclusion probability was {before:.2f} before the data, and "
            f"is {after:.2f} after them. From {USUAL_SHARE:.2f}, the same evidence would give "
            f"{usual:.2f}."
        )

    def support(self) -> float:
        """The inclusion probability, or else the share on one side of 0 or its like for a term."""
        posterior = self.posterior
        if posterior.exact_zeros:
            return posterior.support[self.k]
        if posterior.whole:
            return (1 + posterior.support[self.k]) / 2
        draws = posterior.linear_draws()[self.columns[0]]
        return max((draws > 0).mean(), (draws < 0).mean())

    def strength(self) -> str:
        fit, support, own = self.fit, self.support(), self.fit.strength.iloc[self.k]
        kind = "calibrated" if fit.calibrated else "model-based"
        ours = f"its unpenalised estimate is {own.z:.1f} {kind} standard errors from 0"
        if fit.whole:
            where = "beside the selected terms" if fit.wide else "in the full model"
            ours = (
                f"its {kind} χ² {where} is {own.statistic:.1f} on {self.block['size']} df, where "
                f"selection needs about {own.needed:.1f}"
            )
            if (own.statistic > own.needed) != self.block["selected"]:
                ours += (
                    f" (the fit {'selects' if self.block['selected'] else 'drops'} it nonetheless, "
                    "because it compares whole models, which lack the dropped terms and pay for "
                    "their margins)"
                )
        if self.posterior.exact_zeros:
            theirs = f"its inclusion probability is {support:.2f}, where selection needs 0.5"
        elif fit.whole:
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
        low, high = _BORDERLINE_INCLUSION if self.posterior.exact_zeros else _BORDERLINE_SIGN
        z = self.fit.strength["z"][self.k]
        if _BORDERLINE_Z[0] <= z <= _BORDERLINE_Z[1] or low <= self.support() <= high:
            return f"The signal is borderline: {self.strength()}."
        return ""

    def partner(self) -> str:
        """The most correlated term, preferring one that the other side selects instead."""
        correlation = self.fit.correlations(self.k)
        if not (close := np.abs(correlation) >= _COLLINEAR).any():
            return ""
        instead = close & self.by_other & ~self.by_chooser
        j = int(np.argmax(np.abs(correlation) * (instead if instead.any() else close)))
        ending = {
            (False, True): f"which the {self.other} selects instead",
            (True, True): "which both select",
            (True, False): f"which the {self.other} leaves out too",
            (False, False): f"which the {self.chooser} leaves out",
        }[self.by_chooser[j], self.by_other[j]]
        if abs(correlation[j]) >= _INSEPARABLE and not self.by_other[j]:
            ending += "; the data hardly separate the two"
        subject, label = "It" if self.fit.whole else "Its column", self.fit.blocks["label"][j]
        return f"{subject} has correlation {correlation[j]:.2f} with {label}, {ending}."

    def errors(self) -> str:
        sides = {"fit": self.fit, "posterior": self.posterior}
        trusting = [name for name, side in sides.items() if not side.calibrated]
        if not (trusting and self.columns) or (full := self.fit.full_model) is None:
            return ""
        ratios = (full["robust_se"] / full["model_se"])[self.columns]
        if 1 / LARGE_RATIO < (ratio := math.sqrt((ratios**2).mean())) < LARGE_RATIO:
            return ""
        who = "both selections trust" if len(trusting) == 2 else f"only the {trusting[0]} trusts"
        return (
            f"In the full model its robust standard error is {ratio:.2f} times the model-based "
            f"one, while {who} the covariance."
        )

    def sampler(self) -> str:
        table, divergences = self.posterior.result.diagnostics, self.posterior.result.divergences
        linear, others = table[: len(self.posterior.names)], table[len(self.posterior.names) :]
        found = linear.loc[self.columns] if self.columns else others
        r_hat, ess = found["r_hat"].max(), found["ess"].min()
        if not (r_hat > MAX_R_HAT or ess < MIN_ESS or divergences):
            return ""
        return (
            f"The sampler is unreliable here: R-hat {show_r_hat(r_hat)}, effective sample size "
            f"{np.floor(ess):.0f}, {divergences} divergences."
        )
