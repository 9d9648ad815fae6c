"""A study whose formula is drawn at random too, with signals of known strength among its terms.

A signal's strength is in the standard errors of the full model under the true covariance. For a
term of several columns, it is the |z| with the p-value of the term's expected χ².
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

from comparisons.random_studies.generator import LEVELS, draw_errors, draw_times, law_of

MAIN, ABOVE = 5.0, 4.0
"""The strength of a main effect, and that of a term which has margins."""
FAMILIES = {
    "gaussian": 0.5,
    "binomial": 0.2,
    "poisson": 0.1,
    "negative_binomial": 0.1,
    "gamma": 0.1,
}
COVARIANCES = "independent", "exchangeable", "serial", "rsm", "slopes", "growing"
_PILOTS = 30


class Term(NamedTuple):
    """A candidate, under the label that results give it."""

    label: str
    columns: np.ndarray
    effect: np.ndarray
    """What it adds to each row if it is a signal, up to a multiple."""
    margins: tuple[str, ...] = ()
    written: str = ""
    """How the formula writes it, if that is not its label."""


@dataclass(frozen=True)
class FormulaStudy:
    """`signals` has the strength of each term that is not null."""

    features: dict[str, Any]
    formula: str
    data: pd.DataFrame
    terms: dict[str, Term]
    signals: dict[str, float]
    focus: str | None


class Table:
    """The rows of a study, which gain a covariate whenever a term asks for one.

    Each covariate correlates with the one before it. Two in five are constant in a subject.
    """

    def __init__(self, rng: np.random.Generator, who: Any, week: Any, correlation: float) -> None:
        self.rng, self.who, self.correlation = rng, who, correlation
        self.columns = {"id": who, "week": week}
        self.last = {True: rng.standard_normal(who.max() + 1), False: rng.standard_normal(len(who))}

    def _normals(self) -> tuple[str, np.ndarray]:
        constant = self.rng.random() < 0.4
        fresh = self.rng.standard_normal(len(self.last[constant]))
        own = self.correlation * self.last[constant] + np.sqrt(1 - self.correlation**2) * fresh
        self.last[constant] = own
        return f"x{len(self.columns) - 1}", own[self.who] if constant else own

    def line(self, laws: int = 4) -> Term:
        """A normal, a uniform, a skewed or a 0/1 column: one of the first `laws`."""
        name, z = self._normals()
        values = (z, special.ndtr(z), np.exp(0.4 * z), 1.0 * (z > 0.25))[self.rng.integers(laws)]
        self.columns[name] = values
        return Term(name, stats.zscore(values)[:, None], stats.zscore(values))

    def factor(self) -> Term:
        """Two to five levels of about equal size."""
        (name, z), levels = self._normals(), int(self.rng.integers(2, 6))
        codes = pd.qcut(z, levels, labels=False)
        self.columns[name] = pd.Categorical.from_codes(codes, list("abcde"[:levels]))
        return _coded(name, codes, self.rng.permutation(levels)[codes])

    def arm(self) -> Term:
        self.columns["arm"] = pd.Categorical.from_codes(self.who % 2, ["control", "treated"])
        return _coded("arm", self.who % 2, self.who % 2)

    def smooth(self, name: str) -> Term:
        """Its signal is a line, a parabola or a plateau."""
        u = (self.columns[name] - self.columns[name].min()) / np.ptp(self.columns[name])
        knots = np.r_[np.zeros(3), np.linspace(0, 1, 6), np.ones(3)]
        basis = interpolate.BSpline.design_matrix(u, knots, 3).toarray()[:, 1:]
        effect = (u, (u - 0.4) ** 2, np.expm1(-3 * u))[self.rng.integers(3)]
        return Term(f"s({name})", basis - basis.mean(axis=0), stats.zscore(effect))


def _coded(name: str, codes: np.ndarray, effect: np.ndarray) -> Term:
    columns = np.eye(codes.max() + 1)[codes, 1:]
    return Term(name, columns - columns.mean(axis=0), stats.zscore(effect))


def product(a: Term, b: Term) -> Term:
    columns = (a.columns[:, :, None] * b.columns[:, None, :]).reshape(len(a.effect), -1)
    return Term(f"{a.label}:{b.label}", columns, a.effect * b.effect, (a.label, b.label))


def lines(table: Table, size: int) -> list[Term]:
    return [table.line() for _ in range(size)]


def factors(table: Table, size: int) -> list[Term]:
    return [table.factor() if k % 2 == 0 else table.line() for k in range(size)]


def powers(table: Table, size: int) -> list[Term]:
    """Each covariate has a square, and a quarter have a cube."""
    terms: list[Term] = []
    while len(terms) < size:
        line, below = table.line(2), ()
        for power in range(1, 4 if table.rng.random() < 0.25 else 3):
            label, own = f"I({line.label} ** {power})" if below else line.label, line.effect**power
            terms.append(Term(label, own[:, None], own, below))
            below = (*below, label)
    return terms[:size]


def all_pairs(table: Table, size: int) -> list[Term]:
    mains = lines(table, max(int(np.sqrt(2 * size + 0.25) - 0.5), 3))
    return mains + [product(a, b) for a, b in combinations(mains, 2)]


def one_times_the_rest(table: Table, size: int) -> list[Term]:
    """The arm, or the week as a number."""
    week = stats.zscore(table.columns["week"])
    first = table.arm() if table.rng.random() < 0.5 else Term("week", week[:, None], week)
    rest = lines(table, (size - 1) // 2)
    return [first, *rest, *(product(first, other) for other in rest)]


def blocks_in_time(table: Table, size: int) -> list[Term]:
    """The week as a factor, times the arm and up to three covariates."""
    codes = np.unique(table.columns["week"], return_inverse=True)[1]
    week = _coded("C(week)", codes, np.sqrt(codes))
    crossed = [table.arm(), *lines(table, min((size - 3) // 2, 3))]
    rest = lines(table, size - 1 - 2 * len(crossed))
    return [week, *crossed, *rest, *(product(week, other) for other in crossed)]


def smooths(table: Table, size: int) -> list[Term]:
    """Two to six curves, and lines."""
    curves = [table.smooth(table.line(2).label) for _ in range(table.rng.integers(2, 7))][:size]
    return lines(table, size - len(curves)) + curves


def varying_coefficients(table: Table, size: int) -> list[Term]:
    """A curve in time for each arm, up to three coefficients that vary with it, and lines."""
    week = table.smooth("week")
    crossed = [table.arm(), *lines(table, min((size - 3) // 2, table.rng.integers(1, 4)))]
    varying = [
        product(other, week)._replace(written=f"s(week, by={other.label})") for other in crossed
    ]
    return [*crossed, *lines(table, size - 1 - 2 * len(crossed)), week, *varying]


KINDS: tuple[Callable[[Table, int], list[Term]], ...] = (
    lines,
    factors,
    powers,
    all_pairs,
    one_times_the_rest,
    blocks_in_time,
    smooths,
    varying_coefficients,
)


def draw_formula_study(
    seed: int, kind: Callable[[Table, int], list[Term]], size: int, most_signals: int = 4
) -> FormulaStudy:
    """With about `size` candidates. A quarter of the studies have no signal, and a quarter a focus.

    The others have up to `most_signals` main effects. Where the formula has terms with margins,
    three in four of those studies have one such signal too, beside its margins.
    """
    rng = np.random.default_rng([2013, 2, seed])
    family = str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))
    least = max(80 if family == "binomial" else 40, 2 * size)
    features = {
        "kind": kind.__name__.replace("_", " "),
        "family": family,
        "subjects": round(np.exp(rng.uniform(np.log(least), np.log(max(250, 1.2 * least))))),
        "visits": int(rng.integers(3, 7)),
        "spacing": "irregular" if kind is varying_coefficients else "even",
        "covariance": str(rng.choice(COVARIANCES)),
        "tails": str(rng.choice(["normal", "normal", "t", "skewed"])),
        "correlation": float(rng.choice([0, 0.4, 0.8])),
    }
    features["tails"] = features["tails"] if family == "gaussian" else "normal"
    times = draw_times(rng, features)
    # One call draws the pilots too, so that they share the errors' covariance.
    errors, deviations = draw_errors(rng, features, np.tile(times, (1 + _PILOTS, 1)))
    errors = errors if family == "gaussian" else special.ndtr(errors / deviations)
    errors = errors.reshape(1 + _PILOTS, -1)
    who = np.repeat(np.arange(features["subjects"]), features["visits"])
    table = Table(rng, who, 12 * times.ravel(), features["correlation"])
    terms = {term.label: term for term in kind(table, size)}
    signals = _choose_signals(rng, terms, most_signals)
    level = 0.0 if family == "gaussian" else rng.uniform(*LEVELS[family])
    mean = _plant(terms, signals, family, level, errors[1:], features["visits"])
    y = mean + errors[0] if family == "gaussian" else law_of(family, mean).ppf(errors[0])
    formula = "y ~ " + " + ".join(term.written or term.label for term in terms.values())
    focus = ("arm" if "arm" in terms else "x1") if rng.random() < 0.25 else None
    features["candidates"] = len(terms)
    data = pd.DataFrame(table.columns).assign(y=y)
    return FormulaStudy(features, formula, data, terms, signals, focus)


def _choose_signals(
    rng: np.random.Generator, terms: dict[str, Term], most: int
) -> dict[str, float]:
    if rng.random() < 0.25:
        return {}
    mains = [label for label, term in terms.items() if not term.margins]
    count = min(rng.integers(1, most + 1), len(mains) - 1)
    signals = dict.fromkeys(map(str, rng.choice(mains, count, replace=False)), MAIN)
    upper = [term for term in terms.values() if term.margins]
    if upper and rng.random() < 0.75:
        term = upper[rng.integers(len(upper))]
        signals |= dict.fromkeys(term.margins, MAIN) | {term.label: ABOVE}
    return signals


def _plant(
    terms: dict[str, Term],
    signals: dict[str, float],
    family: str,
    level: float,
    pilots: np.ndarray,
    visits: int,
) -> np.ndarray:
    """The rows' means, with each signal at its strength. Under a link the errors depend on them."""
    eta = np.full(pilots.shape[1], level)
    for _ in range(1 if family == "gaussian" else 3):
        whiten, eta = _whitener(family, eta, pilots, visits), np.full(len(eta), level)
        for label, strength in signals.items():
            term = terms[label]
            others = [t.columns for t in terms.values() if label not in (t.label, *t.margins)]
            rest = whiten(np.column_stack([np.ones(len(eta)), *others]))
            own = whiten(term.effect[:, None])[:, 0]
            information = ((own - rest @ np.linalg.lstsq(rest, own)[0]) ** 2).sum()
            width = term.columns.shape[1]
            wanted = special.chdtri(width, 2 * special.ndtr(-strength)) - (width - 1)
            eta = eta + np.sqrt(wanted / information) * term.effect
    return _inverse_link(family, eta)


def _inverse_link(family: str, eta: np.ndarray) -> np.ndarray:
    return {"gaussian": np.positive, "binomial": special.expit}.get(family, np.exp)(eta)


def _whitener(
    family: str, eta: np.ndarray, pilots: np.ndarray, visits: int
) -> Callable[[np.ndarray], np.ndarray]:
    """What turns columns into those of a regression with independent errors of variance 1."""
    residuals, root = pilots, np.ones(len(eta))
    if family != "gaussian":
        # Beyond 36 a probability rounds to 1, and its row would have no variance.
        law = law_of(family, mean := _inverse_link(family, np.minimum(eta, 36)))
        residuals = (law.ppf(pilots) - mean) / law.std()
        root = (mean * (1 - mean) if family == "binomial" else mean) / law.std()
    factor = np.linalg.inv(np.linalg.cholesky(np.cov(residuals.reshape(-1, visits).T)))

    def whiten(columns: np.ndarray) -> np.ndarray:
        by_subject = (columns * root[:, None]).reshape(-1, visits, columns.shape[1])
        return (factor @ by_subject).reshape(columns.shape)

    return whiten
