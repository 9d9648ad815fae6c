"""The bases that smooths have until the data ask for others: the paper's, unless two are alike.

Where two columns share a far-out subject, each basis has a function that only this subject informs.
The two functions are then almost the same, and neither curve can be estimated.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayes_aplm.core._limits import row_chunks
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, with_knots
from bayes_aplm.design._splines import DEFAULT_KNOTS, Basis, centred_basis

_MOST_CORRELATION = 0.995
"""At this canonical correlation, a standard error is ten times as large as at none."""


def default_bases(design: Design) -> Expansion:
    """The paper's bases. Two that are entangled get fewer knots, if that parts them."""
    expansion = with_knots(design, DEFAULT_KNOTS)[0]
    bases, z = dict(enumerate(expansion.bases)), design.rows.z
    for pair in entangled(design, bases):
        for knots in reversed(range(DEFAULT_KNOTS)):
            fewer = {j: centred_basis(design.smooths[j], z[:, j], [], knots)[0] for j in pair}
            if not entangled(design, fewer):
                bases |= {j: min(bases[j], fewer[j], key=lambda own: own.width) for j in pair}
                break
    return replace(expansion, bases=tuple(bases.values()))


def entangled(design: Design, bases: dict[int, Basis]) -> list[tuple[int, int]]:
    """The pairs of common curves, by number, whose orthonormal bases nearly share a function."""
    common = {j: basis for j, basis in bases.items() if design.smooths[j].by is None}
    ends = np.cumsum([0, *(basis.width for basis in common.values())])
    if len(common) < 2 or ends[-1] >= design.n_rows:
        return []
    moments = np.zeros((ends[-1], ends[-1]))
    for rows in row_chunks(design.n_rows):
        values = np.hstack([basis(design.rows.z[rows, j]) for j, basis in common.items()])
        moments += values.T @ values / design.n_rows
    places = dict(zip(common, map(slice, ends, ends[1:]), strict=True))
    return [
        (j, k)
        for j, k in combinations(common, 2)
        if np.linalg.norm(moments[places[j], places[k]], 2) > _MOST_CORRELATION
    ]
