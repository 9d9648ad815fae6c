"""Joint Wald tests of whole terms, of type II, with adjustments for their number."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Block, Blocks, Scope
from bayes_aplm.design._estimands import Contrast
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.frequentist.inference._errors import SmallSample
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._gls import Point
from bayes_aplm.working._sandwich import Corrected

TEST_COLUMNS = ["df", "df_denominator", "statistic", "p_value"]


def term_blocks(expansion: Expansion) -> Blocks:
    """Whole terms, whatever was selected or kept."""
    return Blocks(expansion, Scope(np.ones(expansion.n_linear, dtype=np.bool_), whole=True))


def hypotheses(
    blocks: Blocks, point: Point, at: Ints, *, whole_smooths: bool = True
) -> Iterator[tuple[Block, Floats]]:
    """For each block, the contrasts that give its coefficients once those above it are dropped.

    With `whole_smooths`, a smooth's line stands for the whole of it. It must come first in its
    basis. `at` has the place of each of the point's coefficients among the blocks'.
    """
    above: dict[int, set[int]] = {}
    for k, margin in blocks.pairs:
        above.setdefault(margin, set()).update({k} if blocks[margin].term else ())
    place = {column: k for k, column in enumerate(at.tolist())}

    def columns(numbers: set[int]) -> list[int]:
        return [place[c] for k in sorted(numbers) for c in blocks[k].columns if c in place]

    for k, block in enumerate(blocks):
        own = {k, k + 1} if block.part == "line" and whole_smooths else {k}
        if block.term and (tested := columns(own)):
            higher = columns(set().union(*(above.get(j, ()) for j in own)) - own)
            contrasts = np.zeros((len(tested), blocks.width))
            contrasts[:, at[tested]] = np.eye(len(tested))
            cross, model = point.bread[np.ix_(higher, tested)], point.bread[np.ix_(higher, higher)]
            contrasts[:, at[higher]] = -np.linalg.solve(model, cross).T
            yield block, contrasts


def wald(
    contrasts: Floats,
    normal: Normal,
    small: SmallSample | None,
    at: Ints,
    ratio: float = 1.0,
    null: float = 0.0,
) -> Floats:
    """(d, denominator df, F, p), for `ratio` times Wald's statistic that the contrasts are `null`.

    Without a small-sample law, F is χ²/d.
    """
    d, estimate = len(contrasts), contrasts @ normal.mean - null
    covariance = replace(normal, floor=None, overlap=None).spread(Contrast(contrasts))
    covariance, own = covariance * normal.counted_once(contrasts), normal.own(contrasts)
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    factor, freedom = (1, np.inf) if small is None else small.f_law(contrasts[:, at])
    if freedom <= 0 or np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] < 1e-12:
        return np.array([d, np.nan, np.nan, np.nan])
    statistic = factor * ratio * float(estimate @ np.linalg.solve(covariance, estimate)) / d
    if normal.floor is not None:
        assert isinstance(small, Corrected)
        units = len(small.units)
        floor = own @ normal.floor @ own.T
        floored = ratio * float(estimate @ np.linalg.solve(floor, estimate)) / d
        if ratio == 1:
            statistic = min(statistic, factor * floored)
        elif upper_tail(d, units - 1, floored) > upper_tail(d, freedom, statistic):
            # The few units without events inform CR2, but all inform the model-based variance.
            statistic, freedom = floored, units - 1
    p = upper_tail(d, freedom, statistic)
    if normal.unseen is not None:
        wholes = [covariance] if normal.model is None else [covariance, own @ normal.model @ own.T]
        unseen = max(np.linalg.solve(v, own @ normal.unseen @ own.T).trace() for v in wholes)
        p = np.nan if 2 * unseen > d else p
    return np.array([d, freedom, statistic, p])


def upper_tail(d: int, freedom: float, statistic: float) -> float:
    """The p-value of an F statistic."""
    if np.isinf(freedom):
        return special.chdtrc(d, d * statistic)
    return special.fdtrc(d, freedom, statistic)


def equivalent_z(statistic: Floats, freedom: Any) -> Floats:
    """The |z| with the p-value of a χ². Where that underflows, the root of its excess."""
    p = special.chdtrc(freedom, statistic)
    return np.where(p > 0, -special.ndtri(p / 2), np.sqrt(np.maximum(statistic - freedom, 0)))


def adjusted(p: Floats, untested: int = 0) -> tuple[Floats, Floats]:
    """Holm's p-values, and Benjamini and Hochberg's. The `untested` count as having p = 1."""
    order, ranks = np.argsort(p), np.arange(1, len(p) + 1)
    holm = np.maximum.accumulate(p[order] * (untested + ranks[::-1]))
    fdr = np.minimum.accumulate((p[order] * (untested + len(p)) / ranks)[::-1])[::-1]
    return np.minimum(holm, 1)[np.argsort(order)], np.minimum(fdr, 1)[np.argsort(order)]


def discoveries(p: Floats, fdr: float) -> Bools:
    """Which tests Benjamini and Hochberg's rule rejects. A p-value that is NaN counts as 1."""
    return adjusted(np.nan_to_num(p, nan=1.0))[1] <= fdr


def table_of_tests(
    tests: dict[str, Floats],
    untested: int,
    confounded: Collection[str],
    lacks_root: bool,
    who: str,
) -> Noted:
    """The tests as a table. `who` names the independent units."""
    index = pd.Index(list(tests), name="term")
    table = pd.DataFrame(list(tests.values()), index, TEST_COLUMNS, float).astype({"df": int})
    known = table["p_value"].notna().to_numpy()
    table["p_holm"] = table["p_fdr"] = np.nan
    table.loc[known, ["p_holm", "p_fdr"]] = np.column_stack(
        adjusted(table["p_value"].to_numpy()[known], untested)
    )
    notes = confounded_notes(confounded, lacks_root)
    return Noted(table, notes + untestable_notes(index[~known & ~index.isin(confounded)], who))


def confounded_notes(names: Collection[str], lacks_root: bool) -> list[Note]:
    """A note on the terms that have no answer by double selection, if there are any."""
    finding = f"Other candidates reproduce {listing(names)} exactly, so the answer is NaN."
    remedy = "Remove the column that is computed from others."
    if lacks_root:
        remedy += " Or else the equations did not converge: try covariance='independence'."
    return [Note("confounded", finding, remedy, terms=tuple(names))] if len(names) else []


def untestable_notes(names: Collection[str], who: str) -> list[Note]:
    """A note on the terms that too few independent units inform, if there are any."""
    finding = f"Too few {who} inform {listing(names)} for a robust test, so the p-value is NaN."
    remedy = 'Merge levels or use fewer knots, or trust the covariance with se="satterthwaite".'
    return [Note("no_robust_test", finding, remedy, terms=tuple(names))] if len(names) else []
