"""Where the posterior lies far from a clear estimate of the fit, and what absorbed the rest."""

import numpy as np

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.core._notes import FAR
from bayes_aplm.frequentist._evidence import FitEvidence

_CLEAR, _FAR, _MOVED = 4.0, 3.0, 2.0
"""In standard errors, or as the |z| with the p-value of a χ²."""
_WIDER = 1.2
_LIES_FAR = "The posterior lies far from the fit"


def far_reasons(fit: FitEvidence, posterior: PosteriorEvidence) -> list[tuple[str, str, str]]:
    """(term, kind, sentence) for each block whose posterior is far from the fit's estimate.

    There are none unless both results have their rows, and the same covariance.
    """
    same = fit.covariance == posterior.covariance and fit.time == posterior.time
    if not (same and fit.has_rows and posterior.has_rows):
        return []
    if not np.array_equal(*(side.rows()["observed"] for side in (fit, posterior))):
        return []  # the same data, but with subjects or visits in another order
    table, found = fit.departures(posterior, _FAR), []
    blocks, kept = fit.blocks, posterior.result.selection["kept"]
    below = blocks.iloc[sorted(set().union(*blocks["margins"][blocks["selected"]]))]
    margin = table["label"].isin(below["label"][below["part"] == "linear"])
    erased = margin & (table["z"] > _MOVED) & (table["left"] < 0.5) & fit.selects
    clear = (table["z"] > _CLEAR) & (table["gap"] > _FAR)
    for row in table[erased & ~clear].itertuples():
        if not kept[row.term]:
            text = (
                f"{_LIES_FAR}: it shrinks this main effect to {row.left:.0%} of the fit's, "
                "although the fit selects its interaction. That shifts every comparison of its "
                f"values. Add {row.term!r} to keep=."
            )
            found.append((row.label, FAR, text))
    for row in table[clear].itertuples():
        others = table[(table["term"] != row.term) & (table["gap"] > _MOVED) & (table["left"] > 1)]
        if row.wider > _WIDER and not posterior.latent:
            cause = _covariance(fit, posterior, row.wider)
        elif len(others):
            cause = f"{others['label'][others['gap'].idxmax()]} absorbed it"
        else:
            cause = "Its prior shrank it, and the errors absorbed it"
        test = "Rely on the fit" if kept[row.term] else f"To test that, add {row.term!r} to keep="
        text = (
            f"{_LIES_FAR}, which is clear: its estimate is {row.z:.1f} "
            f"standard errors from 0, and {row.gap:.1f} from the posterior's, which is "
            f"{row.left:.0%} as large. {cause}. {test}."
        )
        found.append((row.label, FAR, text))
    return found


def _covariance(fit: FitEvidence, posterior: PosteriorEvidence, wider: float) -> str:
    ours, theirs = (side.result.covariance_parameters[fit.variances] for side in (fit, posterior))
    text = f"The covariance absorbed it: along it, the posterior's is {wider:.1f} times the fit's"
    if not (grown := theirs > _WIDER * ours).any():
        return text
    name = (theirs / np.maximum(ours, 1e-300))[grown].idxmax()
    return f"{text}, and its {name!r} is {theirs[name]:.3g} against {ours[name]:.3g}"
