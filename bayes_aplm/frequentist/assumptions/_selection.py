"""Single subjects on whom a term's selection turns, in either direction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_aplm.core._thresholds import TURNING_SHIFT
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Block, Blocks
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.assumptions._finding import MOST_REFITS, Finding, unit_name, without
from bayes_aplm.frequentist.inference._tests import equivalent_z, hypotheses
from bayes_aplm.frequentist.inference._unpenalised import Unpenalised
from bayes_aplm.frequentist.paths._screening import extended_charge
from bayes_aplm.frequentist.routes._route import Route
from bayes_aplm.results._report import and_list

_SLACK = 0.75
"""How far short of the threshold the screen may leave a |z|, since it is only approximate."""
_MOST_CELLS = 2_000_000


def turning_selection(source: Unpenalised, route: Route, chosen: Bools) -> Finding:
    """Screen every unit against every candidate, and select again without the likeliest few.

    `chosen` says which blocks the fit selects.
    """
    blocks, units, design = route.blocks, source.regression.units, source.expansion.design
    candidates = int(blocks.open.sum()) if route.settings.wide else 0
    needed = extended_charge(design.n_rows, candidates) ** 0.5
    suspects: dict[int, dict[int, float]] = {}
    for k, whole, apart in _evidence(source, blocks):
        near = (np.maximum(whole, apart) > needed - _SLACK) & (
            np.minimum(whole, apart) < needed + _SLACK
        )
        shifts = near * (whole - apart if chosen[k] else apart - whole)
        for unit in np.flatnonzero(shifts > TURNING_SHIFT).tolist():
            suspects.setdefault(unit, {})[k] = shifts[unit]
    texts, named = [], []
    for unit in sorted(suspects, key=lambda unit: -max(suspects[unit].values()))[:MOST_REFITS]:
        try:
            again = replace(route, model=without(route.model, unit)).select()
        except APLMError:  # some column rests on that unit, which the fit's notes say
            continue
        after = blocks.holding(again.path.estimate)
        if turned := [k for k in suspects[unit] if after[k] != chosen[k]]:
            verdicts = {
                "selects": [blocks[k].label for k in turned if after[k]],
                "drops": [blocks[k].label for k in turned if not after[k]],
            }
            change = ", and ".join(
                f"{verb} {and_list(own)}" for verb, own in verdicts.items() if own
            )
            outcome = f"Without those rows, the fit {change}."
            texts.append(f"The selection turns on one {design.one_unit}. {outcome}")
            named.append(
                f"The selection turns on {unit_name(source.model, unit)}. {outcome}"
                f"{_extreme_value(source, blocks[turned[0]], units, unit)}"
            )
    if texts:
        return Finding(True, " ".join(texts), named=" ".join(named))
    return Finding(False, f"The selection hinges on none of the {design.unit_noun}.")


def _evidence(source: Unpenalised, blocks: Blocks) -> Iterator[tuple[int, float, Floats]]:
    """Each candidate block's number, its |z|, and its |z| without each unit in turn."""
    regression, theta = source.regression, source.point.full.theta
    white = regression.whitened(theta)
    x, residual = white[:, :-1], white @ regression.residual_weights(source.point.coefficients)
    numbers = {block.label: k for k, block in enumerate(blocks)}
    judged = blocks.open & (blocks.sizes > 0) & (blocks.of("linear") | blocks.whole)
    tested = hypotheses(blocks, source.point, regression.columns, whole_smooths=False)
    for block, contrasts in tested:
        if judged[k := numbers[block.label]]:
            judged[k] = False
            columns = x @ (source.point.bread @ contrasts[:, regression.columns].T)
            response = residual + x @ source.point.coefficients
            yield k, *_leave_each_out(columns, response, residual, regression.units)
    # Among many candidates, the dropped ones are not in the model.
    absent = np.flatnonzero(judged)
    for some in np.array_split(absent, 1 + len(x) * blocks.sizes[absent].sum() // _MOST_CELLS):
        at = [column for k in some for column in blocks[k].columns]
        if not at:
            continue
        columns = source.model.whiten(theta, source.model.matrix.take(at, axis=1))
        columns -= x @ (source.point.bread @ (x.T @ columns))
        for k, own in zip(
            some.tolist(), np.split(columns, np.cumsum(blocks.sizes[some]), axis=1), strict=False
        ):
            yield k, *_leave_each_out(own, residual, residual, regression.units)


def _leave_each_out(
    columns: Floats, response: Floats, residual: Floats, units: Partition
) -> tuple[float, Floats]:
    """The |z| of whitened columns that the rest of the model does not explain: with all the units,
    and without each. Its variance is the larger of the robust and the model-based one.

    `residual` is the model's, whether or not that holds these columns.
    """
    basis = np.linalg.qr(columns)[0]
    estimate, size = response @ basis, basis.shape[1]
    rest = residual - basis @ (residual @ basis)
    scores, shares = units.sums(basis * rest[:, None]), units.sums(basis**2)
    left = np.maximum(1 - shares, 1e-9)
    moves = scores / left
    # Without a unit, each other unit's score changes by its share of the move.
    squares, products, weights = (
        own.sum(axis=0) - own for own in (scores**2, scores * shares, shares**2)
    )
    robust = (squares + 2 * moves * products + moves**2 * weights) / left
    apart = (left * (estimate - moves) ** 2).sum(axis=1) / np.maximum(robust.mean(axis=1), 1)
    whole = estimate @ estimate / max((scores**2 / left).sum() / size, 1)
    return float(equivalent_z(whole, size)), equivalent_z(apart, size)


def _extreme_value(source: Unpenalised, block: Block, units: Partition, unit: int) -> str:
    """A sentence, if the block is one column in which the unit lies beyond all the others."""
    if block.part != "linear" or len(block.columns) > 1:
        return ""
    values, own = source.expansion.design.rows.x[:, block.columns[0]], units.membership == unit
    low, high = values[~own].min(), values[~own].max()
    extreme = values[own][np.argmax(np.maximum(low - values[own], values[own] - high))]
    if low <= extreme <= high:
        return ""
    return (
        f" They have {block.label} {extreme:.4g}, where the other rows run from {low:.4g} to "
        f"{high:.4g}."
    )
