"""The evidence behind a disagreement, in plain sentences. Each states a fact, not a cause."""

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._diagnostics import MAX_R_HAT, MIN_ESS, show_r_hat
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.frequentist._fit import Fit

_BORDERLINE_Z = (1.5, 3.0)
_BORDERLINE_INCLUSION = (0.25, 0.75)
_BORDERLINE_SIGN = (0.9, 0.99)
_COLLINEAR = 0.5
_ERROR_RATIO = 1.3


def reasons(fit: Fit, posterior: Posterior, terms: pd.DataFrame) -> pd.DataFrame:
    """One row (`term, kind, sentence`) for each piece of evidence on each disputed term."""
    found = []
    for k in np.flatnonzero(~terms["agree"] & fit._selects).tolist():
        at = fit._design.slopes.start + k
        evidence = {
            "kept": _kept(fit, posterior, at),
            "borderline": _borderline(fit, posterior, at),
            "collinear": _partner(fit, terms, k),
            "robust errors": _errors(fit, at),
            "sampler": _sampler(posterior, at),
        }
        evidence = {kind: text for kind, text in evidence.items() if text} or {
            "none": "No borderline signal, collinear partner, gap between robust and model-based "
            f"errors or sampler fault shows: {_strength(fit, posterior, at)}."
        }
        found += [(terms.index[k], kind, text) for kind, text in evidence.items()]
    return pd.DataFrame(found, columns=["term", "kind", "sentence"])


def interval_remarks(fit: Fit, terms: pd.DataFrame) -> list[str]:
    """For each term whose intervals differ widely, what selection and the penalty did to it."""
    full, lines = fit._full, []
    table = fit.coefficients().assign(
        full=full.estimate, full_se=full.model_se if fit._se == "model" else full.robust_se
    )
    far = (terms["difference_in_se"].abs() > 1) | (np.log(terms["width_ratio"]).abs() > np.log(1.5))
    for term, row in table.loc[terms.index[far]].iterrows():
        lines.append(
            f"{term}: the intervals differ widely. Without the penalty the estimate is "
            f"{row['full']:.3g} (standard error {row['full_se']:.2g}); with it, "
            f"{row['estimate']:.3g} ({row['se']:.2g})."
        )
    return lines if fit.lam else []


def _kept(fit: Fit, posterior: Posterior, at: int) -> str:
    if fit._selectable[at] == posterior._selectable[at]:
        return ""
    return f"Only the {'posterior' if fit._selectable[at] else 'fit'} exempts it from selection."


def _support(posterior: Posterior, at: int) -> float:
    draws = posterior._linear_draws[:, at]
    if posterior._exact_zeros:
        return float((draws != 0).mean())
    return float(max((draws > 0).mean(), (draws < 0).mean()))


def _strength(fit: Fit, posterior: Posterior, at: int) -> str:
    z, support = fit._full.estimate[at] / fit._full.model_se[at], _support(posterior, at)
    if posterior._exact_zeros:
        bayes = f"its inclusion probability is {support:.2f}, where selection needs 0.5"
    else:
        bayes = f"the posterior puts {support:.1%} on one side of 0, where selection needs 97.5%"
    return (
        f"its unpenalised estimate is {abs(z):.1f} model-based standard errors from 0, and {bayes}"
    )


def _borderline(fit: Fit, posterior: Posterior, at: int) -> str:
    z = abs(fit._full.estimate[at] / fit._full.model_se[at])
    low, high = _BORDERLINE_INCLUSION if posterior._exact_zeros else _BORDERLINE_SIGN
    if _BORDERLINE_Z[0] <= z <= _BORDERLINE_Z[1] or low <= _support(posterior, at) <= high:
        return f"The signal is borderline: {_strength(fit, posterior, at)}."
    return ""


def _partner(fit: Fit, terms: pd.DataFrame, k: int) -> str:
    """The most correlated term, preferring one that the other side selects instead."""
    correlation = fit._full.correlation[k]
    close = (np.abs(correlation) >= _COLLINEAR) & (np.arange(len(terms)) != k)
    in_fit, in_posterior = terms["fit_selected"].to_numpy(), terms["posterior_selected"].to_numpy()
    chooser, other = ("fit", "posterior") if in_fit[k] else ("posterior", "fit")
    by_chooser, by_other = (in_fit, in_posterior) if in_fit[k] else (in_posterior, in_fit)
    for candidates, ending in (
        (close & by_other & ~by_chooser, f"which the {other} selects instead"),
        (close & by_other, "which both select"),
        (close & ~by_chooser, f"which the {chooser} leaves out; the data hardly separate the two"),
    ):
        if candidates.any():
            j = int(np.argmax(np.abs(correlation) * candidates))
            ending = ending if abs(correlation[j]) >= 0.7 else ending.split(";")[0]
            return (
                f"Its column has correlation {correlation[j]:.2f} with {terms.index[j]}, {ending}."
            )
    return ""


def _errors(fit: Fit, at: int) -> str:
    ratio = fit._full.robust_se[at] / fit._full.model_se[at]
    if 1 / _ERROR_RATIO < ratio < _ERROR_RATIO:
        return ""
    return (
        f"In the full model its robust standard error is {ratio:.2f} times the model-based one, "
        "while both selections trust the covariance."
    )


def _sampler(posterior: Posterior, at: int) -> str:
    r_hat, ess = posterior._diagnostics.r_hat[at], posterior._diagnostics.ess[at]
    if not (r_hat > MAX_R_HAT or ess < MIN_ESS or posterior.divergences):
        return ""
    return (
        f"The sampler is unreliable here: R-hat {show_r_hat(r_hat)}, effective sample size "
        f"{np.floor(ess):.0f}, {posterior.divergences} divergences."
    )
