"""The draws as ArviZ's container."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm._version import __version__
from bayes_aplm.bayesian._laws import Law
from bayes_aplm.bayesian._predictive import PriorDraws
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats
from bayes_aplm.design._expansion import Expansion

_TAKEN = {"beta", "prior_scale", "smooth_edf", "curve"}
_AXES = {"chain", "draw", "term", "block", "smooth", "curve_name", "point", "row", "cluster"}


def variable_name(name: str, taken: Collection[str]) -> str:
    """A covariance parameter's name as ArviZ and PyMC can take it: with a slash as " per ", and
    with an underscore after it if some variable or axis has that name."""
    name = name.replace("/", " per ").replace("::", ":")
    return f"{name}_" if name in taken or name in _AXES else name


def unit_log_likelihood(law: Law) -> Floats:
    """Of each independent unit in the data's units, shape (S, units)."""
    shape = len(law.draws.theta), len(law.model.grouping.units)
    require_memory(
        "The log-likelihood of each cluster", math.prod(shape), "Lower draws.", MAX_DRAW_BYTES
    )
    out = np.empty(shape)
    for s in tracked(range(len(out)), "Log-likelihood"):
        out[s] = law.log_likelihood(s)
    return out


class Extras(NamedTuple):
    """What a trace holds beside the law's draws, with a row for each draw."""

    scales: pd.DataFrame
    """The prior scales that vary, by block."""
    smooth_freedom: Floats
    log_prior: dict[str, Floats]
    log_likelihood: Floats | None
    variables: dict[str, Floats]
    """Those of a user's prior."""
    prior: PriorDraws | None


def build_trace(
    law: Law, extras: Extras, statistics: dict[str, Any], replicates: Floats | None
) -> Any:
    """Posterior and sampler statistics; with the rows, the data and any log-likelihood too."""
    import xarray as xr

    from bayes_aplm.bayesian._arviz import container

    model, shape = law.model, statistics["diverging"].shape
    design = model.design

    def group(
        variables: dict[str, tuple[Any, ...]], chains: int = shape[0], **labels: Any
    ) -> xr.Dataset:
        shaped = {
            name: (("chain", "draw", *axes), values.reshape(chains, -1, *values.shape[1:]).copy())
            for name, (values, *axes) in variables.items()
        }
        about = {"inference_library": "bayes_aplm", "inference_library_version": __version__}
        found = xr.Dataset(shaped, labels, about)
        return found.assign_coords(
            {k: np.arange(n) for k, n in found.sizes.items() if k not in labels}
        )

    free = {name: values for name, values in law.parameters.items() if np.ptp(values) > 0}
    variables, labels = _named(model.expansion, law.draws.coefficients, free, extras.variables)
    prior_labels = dict(labels)
    if extras.scales.size:
        variables["prior_scale"] = extras.scales.to_numpy(), "block"
        labels["block"] = list(extras.scales)
    if design.smooths:
        variables["smooth_edf"] = extras.smooth_freedom, "smooth"
        labels["smooth"] = [smooth.key for smooth in design.smooths]
    groups = {
        "posterior": group(variables, **labels),
        "log_prior": group({name: (values,) for name, values in extras.log_prior.items()}),
        "sample_stats": group({name: (values.ravel(),) for name, values in statistics.items()}),
    }
    if extras.prior is not None:
        (draws, own), named = extras.prior, dict[str, Floats]()
        if law.theta is not None:
            named = {k: v for k, v in law.structure.report(draws.theta).items() if k in free}
        before = _named(model.expansion, draws.coefficients, named, own)[0]
        groups["prior"] = group(before, 1, **prior_labels)
    if (rows := design.stored_rows) is not None:
        units, y = model.grouping.units, rows.y * model.trials
        ids, order = {"cluster": _writable(units.labels)}, np.argsort(rows.source)
        labels, observed = {"row": rows.source[order]}, {"y": ("row", y[order])}
        # ArviZ pairs a log-likelihood with the observed variable of the same name.
        name = "y"
        if replicates is not None:
            replicates = replicates * model.trials
            drawn = {"y": (replicates[:, order], "row")}
            if not design.absorbs_subjects:  # free intercepts reproduce the means
                name, labels = "cluster_mean", labels | ids
                means = units.sums(np.c_[y, replicates.T]).T / units.sizes
                observed[name], drawn[name] = ("cluster", means[0]), (means[1:], "cluster")
            groups["posterior_predictive"] = group(drawn, **labels)
        if extras.log_likelihood is not None:
            groups["log_likelihood"] = group({name: (extras.log_likelihood, "cluster")}, **ids)
        groups["observed_data"] = xr.Dataset(observed, labels)
    return container(groups)


def _named(
    expansion: Expansion,
    coefficients: Floats,
    parameters: dict[str, Floats],
    own: dict[str, Floats],
) -> tuple[dict[str, tuple[Any, ...]], dict[str, Any]]:
    """`beta`, `curve`, the covariance's and a user's variables, each with the names of its axes;
    and the labels along those axes."""
    shown = expansion.design.shown
    beta = expansion.linear(coefficients)[..., shown]
    variables: dict[str, tuple[Any, ...]] = {"beta": (beta, "term")}
    labels: dict[str, Any] = {"term": list(expansion.design.names[shown])}
    for name, values in (parameters | own).items():
        plain = variable_name(name, _TAKEN)
        variables[plain] = values, *(f"{plain}_dim_{k}" for k in range(values.ndim - 1))
    if names := [curve.name for curve in expansion.curves]:
        common = names == [smooth.key for smooth in expansion.design.smooths]
        axis = "smooth" if common else "curve_name"  # groups have curves too
        curves = [expansion.curve(c, c.grid()).value(coefficients) for c in expansion.curves]
        variables["curve"], labels[axis] = (np.stack(curves, axis=1), axis, "point"), names
    return variables, labels


def _writable(ids: pd.Index) -> Any:
    """Ids as netCDF can hold them: numbers or plain dates, and anything else as text."""
    if (values := ids.to_numpy()).dtype.kind in "iufM":
        return values
    return np.array([str(label) for label in ids], dtype=object)
