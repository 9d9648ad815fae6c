"""A block that is a function of time, split into its trend and the rest, as a smooth is.

One prior scale for a whole block fails when the signal lies in the one direction that the data know
least. Under random slopes that is the trend: the block's other, precisely null directions pull the
scale to 0, and the slopes' variance absorbs the effect.

Such an interaction is also made 0 at the subjects' first visits. Its main effect is then the
difference at the start. As the average difference, it would hold half of the trend under a scale of
its own, and be shrunk however clear the trend was.
"""

import numpy as np
from scipy import sparse

from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Blocks, Recoding
from bayes_aplm.design.formula._parser import Variable
from bayes_aplm.working._model import WorkingModel

_FOLLOWS_TIME = 0.5
"""A term of several columns follows time if it explains this share of time within the subjects."""


def split_trends(
    model: WorkingModel, blocks: Blocks, recoding: Recoding
) -> tuple[Recoding, dict[int, int]]:
    """T with the trend of each open block first, and by block how many columns that trend has.

    Apart from its margins, each of the two parts has a mean square of 1 in all, as the block had.
    """
    if not blocks.whole or not (clocks := _clocks(model)):
        return recoding, {}
    terms, x = {term.label: term for term in model.design.terms}, model.matrix[:, :-1]
    firsts, trends = model.grouping.clusters.starts[:-1], dict[int, int]()
    turn = sparse.eye_array(blocks.width, format="lil")
    for k, block in enumerate(blocks):
        if not block.open or block.part != "linear":
            continue
        if not (timed := [v for v in terms[block.term].variables if v in clocks]):
            continue
        below = [blocks[j] for j in block.margins if blocks[j].part == "linear"]
        still = [c for b in below if timed[0] not in terms[b.term].variables for c in b.columns]
        levels = np.column_stack([np.ones(len(x)), x @ recoding.matrix[:, still]])
        own = slice(block.columns.start, block.columns.stop)
        columns, lines = x @ recoding.matrix[:, own], levels * clocks[timed[0]][:, None]
        turned, sizes, _ = np.linalg.svd(columns.T @ lines / len(x))
        if 0 < (size := int((sizes > 1e-6).sum())) < len(turned):
            turned *= np.sqrt(len(turned) / np.repeat(parts := [size, len(turned) - size], parts))
            turn[own, own], trends[k] = turned, size
            turn[still, own] = -np.linalg.lstsq(levels[firsts], columns[firsts] @ turned)[0][1:]
    entries = (recoding.matrix @ turn.tocsr()).tocoo()
    return Recoding(
        entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    ), trends


def _clocks(model: WorkingModel) -> dict[Variable, Floats]:
    """For each variable of several columns that follows time: standardised time, as far as its
    columns can show it."""
    design, clusters, found = model.design, model.grouping.clusters, {}
    time = (clusters.time - design.schedule.centre) / design.schedule.spread

    def within(values: Floats) -> Floats:
        return values - clusters.averages(values)[clusters.membership]

    for term in design.terms:
        if len(term.variables) == 1 and len(term.columns) > 1:
            own = np.column_stack([np.ones(len(time)), model.matrix[:, term.columns]])
            shown = own @ np.linalg.lstsq(own, time)[0]
            if (within(time - shown) ** 2).sum() < (1 - _FOLLOWS_TIME) * (within(time) ** 2).sum():
                found[term.variables[0]] = shown
        for variable in term.variables if len(term.variables) > 1 else ():
            if not variable.is_column and set(variable.columns(list(design.encoder.units))) == {
                design.time
            }:
                found.setdefault(variable, time)
    return found
