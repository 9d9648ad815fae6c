"""Checking that a fit and a posterior are comparable, and tabulating them side by side."""

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison import _measures
from bayes_aplm.comparison._reasons import reasons
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import FAR, UNCALIBRATED, Note
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.frequentist._bootstrap import Bootstrap
from bayes_aplm.frequentist._evidence import FitEvidence
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.results._evidence import Evidence, around_estimates

_LIMITS = ["lower", "upper"]
_FIX = "Take both results from one model, or from models that differ in covariance only."


def tabulate(
    fit: Fit, posterior: Posterior, level: float, bootstrap: Bootstrap | None
) -> tuple[tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame], list[Note]]:
    """The four tables of a `SideBySide`, and notes on what can explain a disagreement."""
    if not (isinstance(fit, Fit) and isinstance(posterior, Posterior)):
        raise APLMError(
            "compare takes the result of fit() and then that of sample(), not "
            f"{type(fit).__name__} and {type(posterior).__name__}."
        )
    ours, theirs = FitEvidence(fit), PosteriorEvidence(posterior)
    _require_same(ours, theirs)
    terms, formula_terms = _term_table(ours, theirs, level), _formula_table(fit, posterior)
    if bootstrap is not None:
        is_bootstrap = isinstance(bootstrap, Bootstrap)
        if not (is_bootstrap and bootstrap.coefficients()["estimate"].equals(ours.estimates)):
            raise APLMError("bootstrap must be the result of this fit's bootstrap().")
        terms["frequency"] = bootstrap.frequency
        formula_terms["frequency"] = bootstrap.term_frequency
    notes = _method_notes(ours, theirs)
    if ours.covariance != theirs.covariance or _covariance(ours) != _covariance(theirs):
        finding = (
            f"The covariances differ: the fit has {_covariance(ours)} and the posterior "
            f"{_covariance(theirs)}. That alone can explain a disagreement."
        )
        notes.append(Note("other_covariance", finding))
    smooths = _smooth_table(ours, theirs, level)
    if ours.judges_smooths and theirs.judges_smooths:
        for side, result in (("fit", fit), ("posterior", posterior)):
            smooths[f"{side}_class"] = result.smooths["class"]
    found = reasons(ours, theirs)
    far = found[found["kind"] == FAR].itertuples(index=False)
    notes += [Note(FAR, f"{term}: {text}", terms=(term,)) for term, _, text in far]
    return (terms, smooths, found, formula_terms), notes


def _method_notes(fit: FitEvidence, posterior: Evidence) -> list[Note]:
    ours, theirs = (
        {"select": f'"{side.select}"', "trust_covariance": not side.calibrated}
        for side in (fit, posterior)
    )
    if any(note.kind == UNCALIBRATED for note in posterior.notes):  # that note has said so
        del ours["trust_covariance"]
    return [
        Note(
            "other_method",
            f"The results were selected in different ways: the fit has {name}={ours[name]} and the "
            f"posterior {name}={theirs[name]}. That alone can explain a disagreement.",
        )
        for name in ours
        if ours[name] != theirs[name] and fit.selects
    ]


def _formula_table(fit: Fit, posterior: Posterior) -> pd.DataFrame:
    ours, theirs = fit.selection, posterior.selection
    columns = {
        "kept": ours["kept"] & theirs["kept"],
        "fit_selected": ours["selected"],
        "posterior_selected": theirs["selected"],
        "agree": ours["selected"] == theirs["selected"],
    }
    return pd.DataFrame(columns).join(theirs.filter(items=["inclusion"]))


def _covariance(side: Evidence) -> str:
    parts = {"over": side.time, "weighted by": side.schedule.weights}
    parts |= {"with variances by": side.schedule.variance_by, "nested in": side.schedule.nested_in}
    parts["sampled by"] = side.schedule.sampling
    return " ".join(
        [str(side.covariance), *(f"{how} {name}" for how, name in parts.items() if name)]
    )


def _require_same(first: Evidence, second: Evidence) -> None:
    if odd := sorted(set(first.signature) ^ set(second.signature)):
        raise DataError(f"The results have different terms: {listing(odd)} in only one. {_FIX}")
    if first.names != second.names:
        raise DataError(f"The results have different terms, or list them in another order. {_FIX}")
    require_same_data(first, second)


def require_same_data(first: Evidence, second: Evidence) -> None:
    """Refuse two results whose rows differ, as far as the columns that they share can show."""
    if first.response != second.response:
        raise DataError(f"The results have different responses. {_FIX}")
    if first.n_rows != second.n_rows:
        raise DataError(
            f"The results use different data: {first.n_rows:,} and {second.n_rows:,} rows. {_FIX}"
        )
    same = {
        name: np.allclose(moments, second.signature[name], rtol=1e-10, atol=1e-10)
        for name, moments in first.signature.items()
        if name in second.signature
    }
    if first.time == second.time:
        same["the visit times"] = first.schedule == second.schedule
    if changed := [name for name, alike in same.items() if not alike]:
        raise DataError(
            f"The results use different data, which shows in {listing(changed)}. {_FIX}"
        )


def _term_table(fit: Evidence, posterior: PosteriorEvidence, level: float) -> pd.DataFrame:
    slopes = posterior.columns.index
    ours, theirs = (side.coefficients(level, slopes) for side in (fit, posterior))
    shown = ["estimate", "lower", "upper", "selected"]
    table = pd.concat(
        [ours[shown].add_prefix("fit_"), theirs[shown].add_prefix("posterior_")], axis=1
    )
    centres = around_estimates(ours)["estimate"]
    confidence, credible = ours[_LIMITS].to_numpy(), theirs[_LIMITS].to_numpy()
    table = table.assign(
        agree=ours["selected"] == theirs["selected"],
        overlap=_measures.overlap(confidence, credible),
        width_ratio=_measures.width_ratio(confidence, credible),
        difference_in_se=(theirs["estimate"] - centres) / ours["se"],
        se_difference=theirs["se"] - ours["se"],
        mass_inside=_measures.mass_inside(posterior.linear_draws()[slopes].to_numpy(), confidence),
        covers_zero=(theirs["lower"] <= 0) & (theirs["upper"] >= 0),
    )
    table = table.join(theirs.filter(items=["inclusion"]))
    return table.join(ours.filter(items=["debiased"]).add_prefix("fit_"))


def _smooth_table(fit: Evidence, posterior: Evidence, level: float) -> pd.DataFrame:
    names, records = fit.result.smooth_names, []
    for name in names:
        points = fit.points_with_data(name)
        ours, theirs = fit.curve(name, points, level), posterior.curve(name, points, level)
        # A centred line has no width where it crosses 0.
        wide = ~(ours["se"] <= 1e-9 * ours["se"].max()).to_numpy() | (not ours["se"].any())
        bands = ours[_LIMITS].to_numpy()[wide], theirs[_LIMITS].to_numpy()[wide]
        apart = ((ours["lower"] > theirs["upper"]) | (ours["upper"] < theirs["lower"])).to_numpy()
        distance = _measures.curve_distance(
            ours["estimate"].to_numpy(), theirs["estimate"].to_numpy()
        )
        at = ours["at"].tolist()
        where = [(at[first], at[last]) for first, last in _measures.stretches(apart)]
        similarity = _measures.overlap(*bands).mean(), _measures.width_ratio(*bands).mean()
        records.append((*distance, *similarity, apart.mean(), where))
    columns = ["distance", "largest_gap", "overlap", "width_ratio", "share_apart", "apart"]
    return pd.DataFrame(records, pd.Index(names, name="smooth"), columns)
