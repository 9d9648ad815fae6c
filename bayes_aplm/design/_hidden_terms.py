"""Columns that stand for something which the formula does not say: a dummy, or a product."""

from collections.abc import Mapping

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design.formula._cells import two_valued
from bayes_aplm.design.formula._parser import ParsedFormula
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.errors import DataError

_MOST_CODES = 8
_MOST_COLUMNS = 120
_MOST_ROWS = 2_000
_PROBES = 8


def two_valued_numbers(
    terms: ParsedFormula, predictors: Mapping[str, Values], additive: bool
) -> dict[str, Floats]:
    """The values of each number that has only two, unless the mean is a straight line in it."""
    inside = [v for t in terms.linear for v in t if len(t) > 1 or not (v.is_column and additive)]
    inside += [v for smooth in terms.smooths for v in smooth.variables]
    names = dict.fromkeys(name for v in set(inside) for name in v.columns(list(predictors)))
    numbers = (name for name in sorted(names) if not is_factor(predictors[name]))
    return {name: np.unique(predictors[name]) for name in numbers if two_valued(predictors[name])}


def find_products(
    predictors: Mapping[str, Values], subjects: int
) -> tuple[tuple[str, str, str], ...]:
    """Each (c, a, b) such that the number c is exactly α + βa + γb + δab, with δ not 0.

    That takes in squares, and products of centred columns. A factor stands for its dummies.
    Among more columns than half the subjects, chance would make such products of 0/1 columns.
    """
    most = min(_MOST_COLUMNS, max(subjects // 2, 3))
    if not 1 < len(predictors) <= most:
        return ()
    names, columns, numeric = _sampled_columns(predictors)
    if not 1 < len(names) <= _MOST_COLUMNS:
        return ()
    # A dependence among the columns is one among a few random combinations of their rows.
    probes = np.random.default_rng(0).standard_normal((_PROBES, len(columns)))
    single, (a, b) = (probes @ columns).T, np.triu_indices(len(names))
    double = np.array([((columns.T * probe) @ columns)[a, b] for probe in probes]).T
    ones = np.broadcast_to(probes.sum(axis=1), double.shape)
    basis = np.linalg.qr(np.stack([ones, single[a], single[b], double], axis=2), "complete")[0]
    left = ((basis[:, :, 4:].transpose(0, 2, 1) @ single.T) ** 2).sum(axis=1)
    hits = np.argwhere((left < 1e-14 * len(columns)) & numeric)
    trios = [(c, a[k], b[k]) for k, c in hits if names[c] not in (names[a[k]], names[b[k]])]
    found = {}
    # With a 0/1 factor, dividing is multiplying too. The product has the most distinct values.
    for c, i, j in sorted(trios, key=lambda trio: (len(np.unique(columns[:, trio[0]])), trio[0])):
        trio, own = (names[c], names[i], names[j]), columns[:, [c, i, j]].T
        if _is_product(*own) and not _is_counterbalanced(own, [predictors[n] for n in trio]):
            found[frozenset(trio)] = trio
    return tuple(found.values())


def _sampled_columns(predictors: Mapping[str, Values]) -> tuple[list[str], Floats, Bools]:
    """Standardised numbers and dummies in some of the rows, and which are numbers."""
    names, columns, numeric = [], [], []
    for name, values in predictors.items():
        some = slice(None, None, 1 + len(values) // _MOST_ROWS)
        own = [values[some]]
        if is_factor(values):
            codes = values.cat.codes.to_numpy()[some]
            own = [1.0 * (codes == k) for k in np.unique(codes)[:_MOST_CODES]]
        for column in own:
            if 0 < (spread := column.std()) < np.inf:
                names.append(name)
                columns.append((column - column.mean()) / spread)
                numeric.append(not is_factor(values))
    return names, np.transpose(columns), np.array(numeric)


def _is_product(c: Floats, a: Floats, b: Floats) -> bool:
    terms = np.column_stack([np.ones(len(c)), a, b, a * b])
    sum_only, whole = (c - x @ np.linalg.lstsq(x, c)[0] for x in (terms[:, :3], terms))
    return bool(np.abs(whole).max() < 1e-6 < 1e-3 * np.abs(sum_only).max())


def _is_counterbalanced(columns: Floats, given: list[Values]) -> bool:
    """Whether three two-valued columns settle each other, as a crossover's treatment, sequence and
    period do. That is a design, unless the first is the plain product of the others' codes."""
    if not (all(map(two_valued, columns)) and _is_product(*columns[[1, 0, 2]])):
        return False
    return any(map(is_factor, given)) or not np.array_equal(given[0], given[1] * given[2])


def product_error(product: tuple[str, str, str]) -> DataError:
    """The refusal of a mean or an effect that would hold a product of two predictors fixed."""
    c, a, b = product
    what, term = (
        (f"square of {a!r}", f"I({a}^2)") if a == b else (f"product of {a!r} and {b!r}", f"{a}:{b}")
    )
    return DataError(
        f"Column {c!r} is the {what}, but a mean or an effect would hold it fixed while it changes "
        f"{listing(dict.fromkeys([a, b]))}. Write {term} in its place. To hold it fixed after all, "
        f"read a fit's coefficients(), or set {c!r} with at=."
    )
