"""The PyMC variables of the model in `_latent.py`, on data that are constants or symbols."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.bayesian.generative._latent import Latent
from bayes_aplm.bayesian.nuts._compiled import SCALES, THETA
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.design._design import Design
from bayes_aplm.response._family import Family
from bayes_aplm.working._model import WorkingModel

TRIALS, RESPONSE, TIME, GAP, FOLLOWS = range(-5, 0)
"""The table's last columns. Before them is the offset, which includes the family's centre."""
LEAST_DISPERSION = 1e-8
"""Below it, the log-gamma functions of the density would cancel to rounding error."""


class Sizes(NamedTuple):
    units: int
    clusters: int
    rows: int

    @classmethod
    def of(cls, design: Design) -> "Sizes":
        return cls(design.n_units, design.n_clusters, design.n_rows)


def pack_rows(model: WorkingModel, latent: Latent, columns: Floats) -> Reduced:
    """The table is the `columns` and those above. `indices` has each row's cluster, then its unit.

    For a serial process it goes on with every row and each row at or before it, and `values` has
    their lags.
    """
    clusters, ones = model.grouping.clusters, np.ones(len(columns))
    time, member = latent.structure.coordinates(clusters), clusters.membership
    counts = np.rint(model.y * model.trials) if model.design.family.discrete else model.y
    own = [model.offset + model.design.family.centre * ones, model.trials * ones, counts, time]
    table = np.column_stack([columns, *own, clusters.gaps(time), 1.0 * clusters.follows])
    sizes = (np.arange(len(ones)) - clusters.starts[member] + 1) * latent.serial
    require_memory("A serial latent process", 20 * sizes.sum(), "Pass trust_covariance=False.")
    later = np.repeat(np.arange(len(ones)), sizes)
    earlier = later - (np.arange(len(later)) - np.repeat(np.cumsum(sizes) - sizes, sizes))
    return Reduced(
        table.astype(np.float64),
        time[later] - time[earlier],
        np.r_[member, model.grouping.units.membership, later, earlier],
    )


def latent_process(
    latent: Latent, theta: Tensor, data: list[Tensor], sizes: Sizes
) -> tuple[Tensor, Tensor]:
    """b and its variance in each row. It adds standard normals to the open model."""
    (table, lags, indices), (units, clusters, rows) = data, sizes
    b = v = pt.zeros(rows)
    for k, loading in enumerate(latent.loadings(theta, table[:, TIME])):
        normals = pm.Normal(f"subject_normals_{k}", shape=clusters)
        b, v = b + loading * normals[indices[:rows]], v + loading**2
    if latent.nested:
        normals = pm.Normal("unit_normals", shape=units)
        b, v = b + theta[-1] * normals[indices[rows : 2 * rows]], v + theta[-1] ** 2
    if latent.serial:
        pairs = indices[2 * rows :]
        later, earlier = pairs[: lags.shape[0]], pairs[lags.shape[0] :]
        kept = table[:, FOLLOWS] * latent.correlation(theta, table[:, GAP], pt) ** 2
        innovations = pt.sqrt(1 + 1e-12 - kept) * pm.Normal("serial_normals", shape=rows)
        carried = latent.correlation(theta, lags, pt) * innovations[earlier]
        variance = latent.serial_variance(theta)
        b, v = (
            b + pt.sqrt(variance) * pt.inc_subtensor(pt.zeros(rows)[later], carried),
            v + variance,
        )
    return b, v


def dispersion_of(family: Family, hierarchy: Hierarchy) -> Tensor:
    """The dispersion as a variable of the open model; None if the family has none."""
    if not family.dispersed:
        return None
    prior = hierarchy.priors.covariance
    root = pm.HalfStudentT("dispersion_root", prior.df, prior.scale)
    return pm.Deterministic("dispersion", root**2 + LEAST_DISPERSION)


def symbolic_model(
    hierarchy: Hierarchy, latent: Latent, family: Family, sizes: Sizes, *symbols: Tensor
) -> pm.Model:
    """What NUTS samples, from the symbols of `compiled_model`. The `family` has the centre 0."""
    (constants, owners, *data), width = symbols, len(hierarchy.owners)
    with pm.Model(model=None) as model:
        theta = pm.Deterministic(THETA, hierarchy.theta.variables(pm, constants))
        scales = pm.Deterministic(SCALES, hierarchy.scales(pm, constants))
        c, table = scales[owners] * pm.Normal("standardised", shape=width), data[0]
        # The product is with the whole table, which is contiguous.
        predictor = pt.dot(table, pt.concatenate([c, pt.as_tensor([1.0, 0, 0, 0, 0, 0])]))
        b, v = latent_process(latent, theta, data, sizes)
        mean = family.conditional_mean(predictor, b, v, pt)
        given = mean, table[:, TRIALS], dispersion_of(family, hierarchy)
        pm.Potential("likelihood", family.log_law(table[:, RESPONSE], *given, pt).sum())
    return model
