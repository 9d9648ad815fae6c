"""Draws of a PyMC model that `to_pymc` began, read as a `Posterior`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors, vectorize_graph

from bayes_aplm.bayesian._coding import decoded
from bayes_aplm.bayesian._engine import assembled, with_working_covariance
from bayes_aplm.bayesian._heavy_tails import with_heavy_tails
from bayes_aplm.bayesian._laws import OutsideDraws
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian.generative._pymc import Origin
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import announce, unique
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._checks import Checked, run_checks

_NOT_ITS_OWN = "The draws do not belong to this model:"
_FIX = "Pass what pm.sample returned for this very model, with all its variables."


@one_blas_thread()
def read_draws(model: Any, trace: Any) -> Posterior:
    """See `from_pymc`."""
    origin = getattr(model, "bayes_aplm_origin", None)
    if not (isinstance(model, pm.Model) and isinstance(origin, Origin)):
        raise APLMError(
            "from_pymc takes the model that to_pymc returned, and then its draws. Add to that "
            "model inside `with model:`, since a copy of it forgets where it came from."
        )
    if not (model.observed_RVs or model.potentials):
        raise APLMError(
            "The model observes nothing, so its draws are the prior's. Add a likelihood."
        )
    if (drawn := _group(trace, "posterior")) is None:
        raise APLMError(f"The trace has no group of posterior draws. {_FIX}")
    _require_same_variables(model, drawn, _group(trace, "observed_data"))
    working, coding = origin.working, origin.coding
    scales, coded = _evaluated(model, drawn, [origin.scales, origin.coefficients])
    coefficients = decoded(coded, coding.recoding)
    beta, given = working.expansion.linear(coefficients), _flat(drawn["beta"])
    if not np.allclose(beta, given, rtol=1e-5, atol=1e-5 * np.abs(given).mean(axis=0)):
        raise APLMError(f"{_NOT_ITS_OWN} their beta comes from other data, terms or priors. {_FIX}")
    if "mu" in drawn:
        means, given = working.means(coefficients[0]), drawn["mu"].to_numpy()[0, 0]
        if not np.allclose(
            means[np.argsort(working.design.rows.source)], given, 1e-4, 1e-4 * given.std()
        ):
            raise APLMError(f"{_NOT_ITS_OWN} their mu is for other rows. {_FIX}")
    names = (name for name in model.named_vars if name in drawn and name not in origin.own)
    own = OutsideDraws({name: _flat(drawn[name]) for name in names if drawn[name].ndim == 2})
    added = (name for name in model.named_vars if name not in {*origin.named, *own.parameters})
    wanted = (name for name in (*coding.hierarchy.own_variables, *added) if name in drawn)
    further = {name: _flat(drawn[name]) for name in wanted if name not in own.parameters}
    found = with_working_covariance(
        working, coding, scales, coded, own, _statistics(trace, drawn), further
    )
    draws, notes = with_heavy_tails(working, Draws(coefficients, found.theta))
    posterior = assembled(working, origin.covariance, origin.scope, coding, draws, found, "pymc")
    notes += posterior._problems + run_checks(Checked(working.design))
    announce(notes)
    return replace(posterior, _notes=unique([*working.design.notes, *notes]))


def _group(trace: Any, name: str) -> xr.Dataset | None:
    """A group of ArviZ's container, of either generation."""
    found = getattr(trace, name, None)
    found = found.to_dataset() if isinstance(found, xr.DataTree) else found
    return found if isinstance(found, xr.Dataset) else None


def _flat(values: xr.DataArray) -> Floats:
    """The draws, chain after chain."""
    found = values.transpose("chain", "draw", ...).to_numpy().astype(np.float64)
    return found.reshape(-1, *found.shape[2:])


def _require_same_variables(model: Any, drawn: xr.Dataset, observed: xr.Dataset | None) -> None:
    if not {"chain", "draw"} <= set(drawn.dims) or drawn.sizes["draw"] < 10:
        raise APLMError(f"The trace needs the dimensions chain and draw, with 10 draws. {_FIX}")
    if lacking := [
        name for name in ("beta", *(v.name for v in model.free_RVs)) if name not in drawn
    ]:
        raise APLMError(f"{_NOT_ITS_OWN} they lack {listing(lacking)}. {_FIX}")
    for name in ("term", "row", "coefficient"):
        if name in drawn.coords and list(drawn[name].to_numpy()) != list(model.coords[name]):
            raise APLMError(f"{_NOT_ITS_OWN} they have other values of {name!r}. {_FIX}")
    for variable in model.observed_RVs:
        if observed is not None and variable.name in observed:
            own, given = (
                model.rvs_to_values[variable].eval(mode="FAST_COMPILE"),
                observed[variable.name],
            )
            if own.shape != given.shape or not np.allclose(own, given):
                raise APLMError(f"{_NOT_ITS_OWN} they observed another {variable.name}. {_FIX}")


def _evaluated(model: Any, drawn: xr.Dataset, wanted: list[Any]) -> list[Floats]:
    """Some vectors of the model in each draw of its free variables, each of shape (S, ·)."""
    above = set(ancestors(wanted, blockers=model.free_RVs))
    values = {own: _flat(drawn[own.name]) for own in model.free_RVs if own in above}
    symbols = {own: pt.tensor(shape=(None, *own.type.shape)) for own in values}
    batched = vectorize_graph(wanted, symbols)
    evaluate = pytensor.function(
        [*symbols.values()], batched, "FAST_COMPILE", on_unused_input="ignore"
    )
    try:
        found = evaluate(*values.values())
    except (TypeError, ValueError):
        raise APLMError(f"{_NOT_ITS_OWN} their variables have other shapes. {_FIX}") from None
    if not all(np.isfinite(own).all() for own in found):
        raise APLMError("Some of the draws are not finite, as after an interrupt. Sample again.")
    draws = drawn.sizes["chain"] * drawn.sizes["draw"]
    return [np.broadcast_to(own, (draws, own.shape[-1])).copy() for own in found]


def _statistics(trace: Any, drawn: xr.Dataset) -> dict[str, Any]:
    """The sampler's numeric statistics, with `diverging` even if it reports none."""
    shape, reported = (drawn.sizes["chain"], drawn.sizes["draw"]), _group(trace, "sample_stats")
    found = {"diverging": np.zeros(shape, np.bool_)}
    for name, values in ({} if reported is None else reported.data_vars).items():
        if values.shape == shape and values.dtype.kind in "bif":
            found[str(name)] = values.to_numpy()
    return found
