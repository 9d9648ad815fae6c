"""The simulation design of Ma, Song and Wang (2013), and variations on it."""

import math
import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm import families
from bayes_aplm.core._arguments import (
    choice,
    count,
    listing,
    named_or_instance,
    number,
    seed_or_none,
)
from bayes_aplm.core._limits import MAX_COLUMNS, require_memory
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance import Covariance, Exchangeable
from bayes_aplm.design.table._clusters import Clusters, Schedule, group_rows
from bayes_aplm.errors import APLMError
from bayes_aplm.response._family import Family

_BETA = (3.0, 1.5, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0)
_SPREAD = 0.25
_LEVELS = string.ascii_lowercase
# Each has mean 0 and variance 1.
_INNOVATIONS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t": lambda rng, n: rng.standard_t(4, n) / math.sqrt(2),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
}


@dataclass(frozen=True, eq=False)
class Truth:
    """What generated a data set, for `run_study` to judge methods by."""

    coefficients: Mapping[str, float]
    """The linear terms to judge, the zero ones included."""
    curves: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)
    """The true function of each smooth's column, up to a constant."""
    mean: Floats | None = None
    """The true mean of each row, in the data's order."""


def _eta1(z: Floats) -> Floats:
    return np.sin(math.tau * (z - 0.5))


def _eta2(z: Floats) -> Floats:
    return z - 0.5 + _eta1(z)


@overload
def simulate(
    n_clusters: int = ..., seed: int | None = ..., *, return_truth: Literal[True], **design: Any
) -> tuple[pd.DataFrame, Truth]: ...
@overload
def simulate(n_clusters: int = ..., seed: int | None = ..., **design: Any) -> pd.DataFrame: ...


def simulate(  # type: ignore[misc]
    n_clusters: int = 100,
    seed: int | None = None,
    *,
    beta: Sequence[float] = _BETA,
    signal: float = 1.0,
    n_covariates: int | None = None,
    correlation: float = 0.0,
    cluster_size: int | tuple[int, int] = 3,
    times: str = "regular",
    covariance: Covariance | None = None,
    errors: str = "normal",
    return_truth: bool = False,
    factors: Mapping[str, Sequence[float]] | None = None,
    subject_level: str | Iterable[str] = (),
    slope_sd: float = 0.0,
    weights: tuple[float, float] | None = None,
    variance_by: Mapping[str, Sequence[float]] | None = None,
    family: str | families.Family = "gaussian",
    intercept: float = 0.0,
    trials: int | None = None,
    n_sites: int | None = None,
    site_sd: float = 0.0,
    site_level: str | Iterable[str] = (),
) -> pd.DataFrame | tuple[pd.DataFrame, Truth]:
    """A DataFrame `id, time, y, x1…x8, z1, z2`. The defaults are the paper's design.

    y = Xβ + sin 2π(z1 − ½) + (z2 − ½) + sin 2π(z2 − ½) + ε.

    Parameters
    ----------
    beta, signal
        The coefficients, and a factor that multiplies them all.
    n_covariates
        The number of x columns, by default that of `beta`. Further ones have coefficient 0.
    correlation
        The normal columns xⱼ and xₖ have correlation `correlation`^|j − k|.
        x7 depends on z1 and z2, and x8 is ±½.
    cluster_size
        The rows of each cluster, or the (least, most) of a uniform draw.
    times
        `"regular"` visits at 1, 2, …, or `"irregular"` with gaps uniform between 0.2 and 1.8.
    covariance
        An object from `bayes_aplm.covariance` with every parameter given. The default is
        `Exchangeable(variance=1, rho=0.9)`.
    errors
        The innovations: `"normal"`, `"t"` (4 degrees of freedom) or `"skewed"` (exponential).
    return_truth
        Return a `Truth` as well, as a generator for `run_study` must.
    factors
        Further columns, each with the effects of its equally likely levels a, b, c, …, as in
        `{"site": [0, 0.5, 1]}`. `signal` multiplies these too.
    subject_level
        The x columns and factors that keep their first value throughout a subject.
    slope_sd
        The standard deviation of a random slope in time, which is added to the errors.
    weights
        The (least, most) of a uniform column `weight`, which acts as `APLM`'s `weights` do.
    variance_by
        One of the factors, or `"time"`, with the standard deviation of each of its levels over
        that of the covariance, as in `{"site": [1, 1, 2]}`.
    family
        As for `APLM`. The link of the marginal mean is then exactly the sum above, without ε. The
        errors tie a subject's rows together as a Gaussian copula, so the responses correlate less
        than they do. The negative binomial's `alpha` is by default ½, and the gamma's shape is 4.
    intercept
        What is added to that sum.
    trials
        For the binomial family, the number of trials of each row, in a column of that name.
    n_sites, site_sd
        The subjects lie in so many sites of about equal size, in a column `site` for `nested_in`.
        Each has a random intercept with this standard deviation, which is added to the errors.
    site_level
        The x columns and factors that keep their first value throughout a site.
    """
    working = named_or_instance("family", family, families._REGISTRY, families.Family)
    _check_family(working, trials, errors != "normal" or bool(weights or variance_by))
    rng = np.random.default_rng(seed_or_none(seed))
    slopes = [number("Each entry of beta", value) * number("signal", signal) for value in beta]
    width = len(slopes) if n_covariates is None else n_covariates
    width = count("n_covariates", width, most=MAX_COLUMNS)
    if any(slopes[width:]):
        raise APLMError(f"n_covariates={width} would cut off a non-zero coefficient. Shorten beta.")
    slopes = (slopes + [0.0] * width)[:width]
    innovate = _INNOVATIONS[choice("error distribution", errors, _INNOVATIONS)]
    rho = number("correlation", correlation, -1, 1)

    clusters = _visits(rng, count("n_clusters", n_clusters), cluster_size, times, width)
    z = _smooth_arguments(rng, len(clusters.time))
    x = _covariates(rng, z, width, rho)
    innovations = innovate(rng, len(z))
    names, effects = [f"x{k + 1}" for k in range(width)], _read_factors(factors, signal)
    columns: dict[str, Any] = dict(zip([*names, "z1", "z2"], [*x.T, *z.T], strict=True))
    site = _sites(clusters, n_sites, bool(site_sd or site_level))
    columns |= {"site": site + 1} if n_sites else {}
    if taken := [name for name in effects if name in ("id", "time", "y", "weight", *columns)]:
        raise APLMError(f"The data already have the column {listing(taken)}. Rename the factor.")
    columns |= {name: rng.integers(len(own), size=len(z)) for name, own in effects.items()}
    levels = {
        "subject_level": (subject_level, clusters.membership),
        "site_level": (site_level, site),
    }
    for argument, (given, groups) in levels.items():
        for name in [given] if isinstance(given, str) else given:
            values = columns[choice(f"column in {argument}", name, [*names, *effects])]
            values[:] = values[np.searchsorted(groups, groups)]

    mean = x @ slopes + _eta1(z[:, 0]) + _eta2(z[:, 1]) + number("intercept", intercept)
    coefficients = dict(zip(names, slopes, strict=True))
    for name, own in effects.items():
        mean += own[columns[name]]
        columns[name] = pd.Categorical.from_codes(columns[name], list(_LEVELS[: len(own)]))
        coefficients |= {f"{name}[T.{_LEVELS[k]}]": own[k] - own[0] for k in range(1, len(own))}
    strata = {"time": clusters.time} | {name: columns[name].codes for name in effects}
    precision = 1 / _deviations(variance_by, strata) ** 2
    if weights is not None:
        if np.shape(weights) != (2,):
            raise APLMError(f"weights must be a pair (least, most), not {weights!r}.")
        least = number("The least weight", weights[0], 0)
        most = number("The largest weight", weights[1], least, closed=True)
        columns["weight"] = rng.uniform(least, most, len(z))
    clusters = replace(clusters, weight=precision * columns.get("weight", 1))
    noise, variance = _errors(covariance or Exchangeable(1.0, 0.9), innovations, clusters)
    own_slopes = number("slope_sd", slope_sd, 0, closed=True) * rng.standard_normal(len(clusters))
    drift = own_slopes[clusters.membership] * clusters.time
    drift += number("site_sd", site_sd, 0, closed=True) * rng.standard_normal(site[-1] + 1)[site]
    y, variance = mean + noise + drift, variance + (slope_sd * clusters.time) ** 2 + site_sd**2
    if not working.has_likelihood:
        shares = special.ndtr((noise + drift) / np.sqrt(variance))
        mean = working.mean(mean)
        y = working.law(mean, trials or 1, working.simulated_dispersion).ppf(shares)
        columns |= {"trials": trials} if trials else {}
    data = pd.DataFrame({"id": clusters.membership + 1, "time": clusters.time, "y": y} | columns)
    truth = Truth(coefficients, {"z1": _eta1, "z2": _eta2}, mean)
    return (data, truth) if return_truth else data


def _check_family(family: Family, trials: Any, reshaped: bool) -> None:
    if trials is not None and count("trials", trials) and not family.is_share:
        raise APLMError('trials needs family="binomial".')
    if reshaped and not family.has_likelihood:
        raise APLMError(
            f"The {family.name} family fixes each row's distribution. Leave out errors, weights "
            "and variance_by."
        )


def _sites(clusters: Clusters, n_sites: int | None, needed: bool) -> Ints:
    """Each row's, from 0."""
    if n_sites is None and needed:
        raise APLMError("site_sd and site_level need n_sites.")
    if n_sites is not None and count("n_sites", n_sites) > len(clusters):
        raise APLMError(f"n_sites={n_sites} exceeds the {len(clusters)} subjects. Lower it.")
    return clusters.membership * (n_sites or 1) // len(clusters)


def _read_factors(factors: Any, signal: float) -> dict[str, Floats]:
    if not isinstance(factors := {} if factors is None else factors, Mapping) or any(
        np.ndim(own) != 1 or not 2 <= len(own) <= len(_LEVELS) for own in factors.values()
    ):
        raise APLMError(
            f"factors must give each name the effects of 2 to {len(_LEVELS)} levels, as in "
            '{"site": [0, 0.5, 1]}.'
        )
    return {
        str(name): signal * np.array([number(f"Each effect of {name}", value) for value in own])
        for name, own in factors.items()
    }


def _deviations(variance_by: Any, columns: dict[str, Any]) -> Floats:
    """What multiplies each row's standard deviation."""
    found = np.ones(len(columns["time"]))
    if not isinstance(variance_by := {} if variance_by is None else variance_by, Mapping):
        raise APLMError('variance_by must give a factor its ratios, as in {"site": [1, 1, 2]}.')
    for name, ratios in variance_by.items():
        codes = columns[choice("column in variance_by", name, columns)]
        codes = np.unique(codes, return_inverse=True)[1] if name == "time" else codes
        if np.ndim(ratios) != 1 or len(ratios) <= codes.max():
            raise APLMError(
                f"variance_by needs a ratio for each of the {codes.max() + 1} levels of {name!r}."
            )
        found *= np.array([number("Each ratio in variance_by", value, 0) for value in ratios])[
            codes
        ]
    return found


def _visits(rng: np.random.Generator, n: int, size: Any, times: str, width: int) -> Clusters:
    least, most = size if np.shape(size) == (2,) else (size, size)
    least = count("cluster_size", least)
    most = count("The larger cluster_size", most, least)
    require_memory("The simulated data", 3 * n * most * (width + 5), "Ask for fewer rows.")
    sizes = rng.integers(least, most + 1, n)
    codes, first = np.repeat(np.arange(n), sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)
    regular = choice("value of times", times, ("regular", "irregular")) == "regular"
    gaps = np.ones(len(codes)) if regular else rng.uniform(0.2, 1.8, len(codes))
    clock = np.cumsum(gaps)
    time = clock - (clock - gaps)[first]
    return group_rows(codes, pd.RangeIndex(1, n + 1), time, np.arange(len(codes)) - first)


def _smooth_arguments(rng: np.random.Generator, n: int) -> Floats:
    """Bivariate normal with mean 0, variance ¼ and correlation 0.9, cut to the unit square."""
    kept = np.empty((0, 2))
    while len(kept) < n:
        z = rng.standard_normal((3 * n, 2)) @ np.linalg.cholesky([[1, 0.9], [0.9, 1]]).T / 2
        kept = np.concatenate([kept, z[((z >= 0) & (z <= 1)).all(axis=1)]])
    return kept[:n]


def _covariates(rng: np.random.Generator, z: Floats, width: int, rho: float) -> Floats:
    x = rng.standard_normal((width, len(z))) * _SPREAD
    normal = [k for k in range(width) if k not in (6, 7)]
    for before, k in pairwise(normal):
        link = rho ** (k - before)
        x[k] = link * x[before] + math.sqrt(1 - link**2) * x[k]
    if width > 6:
        x[6] += 3 * (1 - 2 * z[:, 0]) * (1 - 2 * z[:, 1])
    if width > 7:
        x[7] = np.sign(x[7]) / 2
    return x.T


def _errors(
    covariance: Covariance, innovations: Floats, clusters: Clusters
) -> tuple[Floats, Floats]:
    """The errors, and their variances."""
    if not isinstance(covariance, Covariance):
        raise APLMError("covariance must be an object such as covariance.AR1(variance=1, rho=0.5).")
    structure = covariance._bind(replace(Schedule.of(clusters, timed=True), weights="weight"), 1.0)
    if free := [
        p.name for p, open_ in zip(structure.parameters, structure.free, strict=True) if open_
    ]:
        raise APLMError(f"To simulate from {covariance}, give it values for {listing(free)}.")
    structure.check(clusters)
    variances = structure.variances(structure.fixed, clusters)
    return structure.colour(structure.fixed, innovations, clusters), variances
