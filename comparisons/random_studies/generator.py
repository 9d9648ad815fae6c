"""A two-arm longitudinal study whose every feature is drawn at random.

To add a feature, draw it in `draw_features` and give it its effect in `draw_study`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

SHAPES: dict[str, Callable[[Any], Any]] = {
    "line": lambda t: t,
    "parabola": lambda t: 4 * t * (1 - t),
    "plateau": lambda t: -np.expm1(-3 * t),
    "sine": lambda t: np.sin(2 * np.pi * t) / 2,
    "early peak": lambda t: 12 * t * np.exp(1 - 12 * t),
    "step": lambda t: (1 + np.tanh((t - 0.4) * 25)) / 2,
}
"""On the unit interval, each with a range of about 1."""
SHARP = ("early peak", "step")
TERMS = {
    "smooth": "s(week, by=arm)",
    "factor": "C(week) * arm",
    "polynomial": "poly(week, 2) * arm",
}
LEAVING = {"none": 0.0, "some": 0.3, "most": 0.7, "nearly all": 0.95}
WEEKS = 12
GAUSSIAN, NESTED, HOLED = 1_000, 1_200, 1_300
"""In each `SERIES`, seeds below the first have a Gaussian response, and up to the second a link.
The others have either. Up to the third they have sites, and from there on missing covariates."""
SERIES = 1_000_000
LEVELS = {
    "binomial": (-2.2, 0),
    "poisson": (-0.7, 2.3),
    "negative_binomial": (-0.7, 2.3),
    "gamma": (0, 5),
}
"""The range of the link's mean over the rows."""
ON_THE_LINK = 0.4
"""What multiplies every effect under a link."""


@dataclass(frozen=True)
class RandomStudy:
    """`questions` has the arguments of `effects` for each estimate, and its true value."""

    features: dict[str, Any]
    formula: str
    data: pd.DataFrame
    questions: dict[str, tuple[dict[str, Any], float]]


def draw_features(rng: np.random.Generator) -> dict[str, Any]:
    def pick(options: Any, weights: Any = None) -> Any:
        shares = None if weights is None else np.divide(weights, sum(weights))
        return list(options)[rng.choice(len(options), p=shares)]

    time = pick(TERMS, (2, 1, 1))
    covariates = pick(("none", "few", "near the subjects", "near the rows"), (3, 11, 4, 2))
    most = {"near the subjects": 80, "near the rows": 30}.get(covariates, 300)
    return {
        "subjects": round(np.exp(rng.uniform(np.log(10), np.log(most)))),
        "visits": int(rng.integers(3, 7 if covariates == "near the rows" else 11)),
        "spacing": pick(("even", "dense early", "irregular")[: 2 if time == "factor" else 3]),
        "treated": pick((0.5, 0.33, 0.15), (2, 1, 1)),
        "dropout": pick(LEAVING, (4, 3, 1.5, 1.5)),
        "covariance": pick(("independent", "exchangeable", "serial", "rsm", "slopes", "growing")),
        "tails": pick(("normal", "t", "skewed"), (2, 1, 1)),
        "shape": pick(list(SHAPES)[: 2 if time == "polynomial" else None]),
        "effect": pick(("none", "constant", "trend", "shaped")),
        "time": time,
        "covariates": covariates,
    }


def draw_study(seed: int) -> RandomStudy:
    """From `HOLED` on, 5% to 25% of each covariate is missing, more often at a high response.

    Those studies also have two factors that change, and with sites a covariate of the sites.
    """
    study = _complete_study(seed)
    if seed % SERIES < HOLED:
        return study
    rng, data = np.random.default_rng([2015, seed]), study.data.copy()
    for name in data.filter(regex=r"^x\d"):
        luck = rng.random(len(data)) / data["y"].rank(pct=True)
        for unit in data.columns.intersection(["id", "site"]):
            if data.groupby(unit)[name].nunique().max() == 1:
                luck = luck.groupby(data[unit]).transform("first")
        data[name] = data[name].mask(luck < 2 * rng.uniform(0.05, 0.25))
    return RandomStudy(study.features | {"missing": "some"}, study.formula, data, study.questions)


def _complete_study(seed: int) -> RandomStudy:
    """The errors have a variance of about 1, the common curve a range of 3, and the arm's effect a
    size of 1 to 3. Subjects leave at random."""
    rng, seed = np.random.default_rng([2013, seed]), seed % SERIES
    features = draw_features(rng)
    features |= {"family": "gaussian", "sites": "none", "missing": "none"}
    features |= {"covariates": "few"} if seed >= HOLED else {}
    nested = seed >= NESTED and (seed < HOLED or seed % 5 == 0)
    if GAUSSIAN <= seed < NESTED or (seed >= NESTED and rng.random() < 0.4):
        family = list(LEVELS)[rng.choice(4, p=(0.5, 0.15, 0.2, 0.15))]
        features |= {"family": family, "tails": "normal"}
    if nested:
        features["sites"] = ("treated whole", "both arms in each")[rng.integers(2)]
        features["subjects"] = max(features["subjects"], 16)
    n, shape = features["subjects"], SHAPES[features["shape"]]
    times = draw_times(rng, features)
    errors, deviations = draw_errors(rng, features, times)
    leaves = rng.random(n) < LEAVING[features["dropout"]]
    visits = np.where(leaves, rng.integers(1, features["visits"], n), features["visits"])
    treated = np.arange(n) < max(round(features["treated"] * n), 3)
    if nested:
        site, treated = _sites(rng, features, treated)
        spread = rng.uniform(0.2, 0.8)
        errors = errors + spread * rng.standard_normal(n)[site, None]
        deviations = np.hypot(deviations, spread)
    visits[[0, -1]] = features["visits"]  # one in each arm stays to the end
    who, visit = np.nonzero(np.arange(features["visits"]) < visits[:, None])
    t, size = times[who, visit], rng.uniform(1, 3)

    def effect(at: Any) -> Any:
        return (
            size * {"none": 0, "constant": 1, "trend": at, "shaped": shape(at)}[features["effect"]]
        )

    columns, slopes = _covariates(rng, features, who)
    if seed >= HOLED:
        further = _factors(rng, who) | ({"x7": rng.standard_normal(n)[site[who]]} if nested else {})
        columns |= further
        slopes |= {name: rng.integers(2) * rng.uniform(0.3, 1.5) for name in further}
    y = 3 * shape(t) + treated[who] * effect(t) + errors[who, visit]
    y += sum(slope * columns[name] for name, slope in slopes.items())
    arm = pd.Categorical.from_codes(1 * treated[who], ["control", "treated"])
    data = pd.DataFrame({"id": who, "week": WEEKS * t, "arm": arm, "y": y} | columns)
    data = data.assign(site=site[who]) if nested else data
    # Both arms have a row at each planned time, or on both sides of it.
    planned = np.sort(np.clip(times[0], times[-1].min(), times[-1].max()))
    some = planned[rng.integers(len(planned) - 1)]
    questions = {
        name: ({"variables": "arm", "at": {"week": WEEKS * at}}, float(effect(at)))
        for name, at in (("last visit", planned[-1]), ("earlier visit", some))
    }
    start, end = planned[0], planned[rng.integers(1, len(planned))]
    change = {
        "variables": "week",
        "at": {"arm": "control"},
        "between": (WEEKS * start, WEEKS * end),
    }
    questions["change"] = change, float(3 * (shape(end) - shape(start)))
    if columns:
        questions["covariate"] = {"variables": "x0"}, slopes["x0"]
    formula = " + ".join([f"y ~ {TERMS[features['time']]}", *columns])
    if seed >= HOLED:
        formula = formula.replace("x6", "C(x6)")
        for label, name in (("factor that changes", "x5"), ("covariate of sites", "x7")):
            questions |= {label: ({"variables": name}, slopes[name])} if name in slopes else {}
    if features["family"] == "gaussian":
        return RandomStudy(features, formula, data, questions)

    def predictor(given: dict[str, Any]) -> Any:
        at, own = given.get("week", WEEKS * t) / WEEKS, columns | given
        is_treated = given["arm"] == "treated" if "arm" in given else treated[who]
        rest = sum(slope * own[name] for name, slope in slopes.items())
        return ON_THE_LINK * (3 * shape(at) + is_treated * effect(at) + rest)

    shares = special.ndtr((errors / deviations)[who, visit])
    return _with_link(rng, RandomStudy(features, formula, data, questions), predictor, shares)


def _with_link(
    rng: np.random.Generator, study: RandomStudy, predictor: Callable[[Any], Any], shares: Any
) -> RandomStudy:
    """The response has the errors' Gaussian copula. The questions are of risk differences for an
    event, and else of ratios. `predictor` gives the link of the rows, with some columns set."""
    family, data = study.features["family"], study.data
    level = rng.uniform(*LEVELS[family]) - np.mean(predictor({}))
    inverse, binary = special.expit if family == "binomial" else np.exp, family == "binomial"
    mean = inverse(level + predictor({}))

    def truth(variables: str, at: Any = None, between: Any = None) -> float:
        pair, per = between or ("control", "treated"), 1.0
        if variables.startswith("x") and data[variables].nunique() == 2:
            pair = 0, 1
        elif variables.startswith("x"):
            pair, per = (data[variables].to_numpy(), data[variables].to_numpy() + 1e-6), 1e-6
        a, b = (np.mean(inverse(level + predictor((at or {}) | {variables: v}))) for v in pair)
        return float((b - a) / per if binary else (b / a) ** (1 / per))

    measure = {"measure": "difference" if binary else "ratio"}
    questions = {name: (own | measure, truth(**own)) for name, (own, _) in study.questions.items()}
    return replace(study, data=data.assign(y=law_of(family, mean).ppf(shares)), questions=questions)


def law_of(family: str, mean: Any) -> Any:
    """SciPy's distribution of a response that has a link."""
    return {
        "binomial": lambda: stats.bernoulli(mean),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(2, 2 / (2 + mean)),
        "gamma": lambda: stats.gamma(3, scale=mean / 3),
    }[family]()


def _sites(rng: np.random.Generator, features: dict[str, Any], treated: Any) -> tuple[Any, Any]:
    """Each subject's site, of 8 to 40, and whether they are treated."""
    n = features["subjects"]
    sites = int(rng.integers(8, min(n // 2, 40) + 1))
    if features["sites"] != "treated whole":
        return np.arange(n) % sites, treated
    site = np.arange(n) * sites // n
    return site, site < max(round(features["treated"] * sites), 3)


def draw_times(rng: np.random.Generator, features: dict[str, Any]) -> np.ndarray:
    """Shape (subjects, visits), within the unit interval."""
    n, m = features["subjects"], features["visits"]
    if features["spacing"] == "irregular":
        return (np.arange(m) + rng.random((n, m))) / m
    power = 2 if features["spacing"] == "dense early" else 1
    return np.tile((WEEKS * np.linspace(0, 1, m) ** power).round(2) / WEEKS, (n, 1))


def draw_errors(
    rng: np.random.Generator, features: dict[str, Any], t: np.ndarray
) -> tuple[Any, Any]:
    """The errors, and their standard deviations."""
    a, b, share = t[:, :, None], t[:, None, :], rng.uniform(0.3, 0.85)
    noise, serial = np.eye(t.shape[1]), np.exp(-np.abs(a - b) * rng.uniform(0.5, 4))
    covariance = {
        "independent": noise + 0 * serial,
        "exchangeable": share + (1 - share) * noise + 0 * serial,
        "serial": serial,
        "rsm": share * (1 + serial) / 2 + (1 - share) * noise,
        "slopes": share * (0.5 + 2 * a * b) + (1 - share) * noise,
        "growing": (0.5 + a) * (0.5 + b) * (share * serial + (1 - share) * noise),
    }[features["covariance"]]
    innovations = {
        "normal": lambda: rng.standard_normal(t.shape),
        "t": lambda: rng.standard_t(4, t.shape) / np.sqrt(2),
        "skewed": lambda: rng.exponential(size=t.shape) - 1,
    }[features["tails"]]()
    errors = (np.linalg.cholesky(covariance) @ innovations[..., None])[..., 0]
    return errors, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))


def _factors(rng: np.random.Generator, who: np.ndarray) -> dict[str, np.ndarray]:
    """x5 has two levels and x6 three. Each moves to its next level at 2% to 40% of the visits."""
    found = {}
    for name, levels in (("x5", 2), ("x6", 3)):
        moves = rng.random(len(who)) < np.exp(rng.uniform(np.log(0.02), np.log(0.4)))
        first = rng.permutation(who.max() + 1)[who]
        found[name] = (first + pd.Series(moves).groupby(who).cumsum().to_numpy()) % levels * 1.0
    return found


def _covariates(
    rng: np.random.Generator, features: dict[str, Any], who: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The columns, and the slopes of the first three, which are 0 half of the time."""
    n, kind = features["subjects"], features["covariates"]
    near = {"near the subjects": n, "near the rows": len(who)}.get(kind, 0)
    count = int(rng.integers(1, 6)) if kind == "few" else round(near * rng.uniform(0.5, 1.4))
    baseline = rng.random(count) < {"near the subjects": 1, "near the rows": 0}.get(kind, 0.6)
    columns = {}
    for k, constant in enumerate(baseline):
        size, law = n if constant else len(who), rng.random() if kind == "few" else 1
        values = rng.standard_normal(size)
        if law < 0.25:
            values = 1.0 * (rng.permutation(size) < 0.4 * size)
        elif law < 0.45:
            values = np.exp(0.7 * values)
        columns[f"x{k}"] = values[who] if constant else values
    return columns, {name: rng.integers(2) * rng.uniform(0.3, 1.5) for name in list(columns)[:3]}
