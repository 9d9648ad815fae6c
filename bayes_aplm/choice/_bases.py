"""`knots="auto"`: a smooth keeps its default basis, unless that swings or clearly does not fit."""

from dataclasses import replace

import numpy as np

from bayes_aplm.choice._candidates import Candidates
from bayes_aplm.choice._reference import reference_model
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._thresholds import SWING
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._default_bases import entangled
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import Basis
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist._misfit import beyond, design_effect, orthonormal
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._hat import inverse_root
from bayes_aplm.working._model import WorkingModel
from bayes_aplm.working._reference import reference_fit

_NEARLY_ALL, _MORE_KNOTS = 17, (25, 32, 40, 50, 64)
"""A curve that takes nearly all of those knots is offered more."""
_MARGIN = 6.0
"""By how much a basis must beat the default in AIC."""
_CHARGE, _ENOUGH_KNOTS = 1.5, 6
"""Once the default is given up: the cost of a column, and the fewest knots that are preferred. The
least AIC would leave more bias than a band covers."""
_PLACES = {"even": "evenly spaced", "quantile": "at quantiles"}


@one_blas_thread()
def choose_bases(default: Expansion, covariance: Covariance) -> Expansion:
    """Smooths that set their own knots keep them, as do those outside the reference model."""
    design, expansion = default.design, default
    if all(smooth.knots is not None for smooth in design.smooths):
        return default
    support = reference_model(default).columns
    used = np.arange(default.width) if support is None else support
    inside = [j for j, place in enumerate(default.slices) if place.start in used]
    smooths = [Candidates(default, j) for j in inside if design.smooths[j].knots is None]

    def columns(without: int | None = None) -> Ints:
        places = (expansion.slices[j] for j in inside if j != without)
        return np.r_[(used[used < default.n_linear], *places)].astype(np.int64)

    for _ in range(2):  # a misfit inflates V, so a change is judged again
        before, model = expansion, WorkingModel.of(expansion.lines_first(), covariance)
        try:
            model, theta = _solved(model, columns())
        except APLMError as error:  # the route for many candidates can still go on
            return replace(default, choices=(f"The default bases are kept unchecked. {error}",))
        for smooth in smooths:
            bases = list(expansion.bases)
            bases[smooth.j] = _best(model, theta, columns(smooth.j), smooth, bases)
            if bases[smooth.j] is not expansion.bases[smooth.j]:
                changed = replace(expansion, bases=tuple(bases))
                if _is_estimable(changed, default):
                    expansion, model = changed, replace(model, expansion=changed)
        if expansion is before:
            break
    return replace(expansion, choices=tuple(_describe(s, expansion.bases[s.j]) for s in smooths))


def _is_estimable(changed: Expansion, default: Expansion) -> bool:
    """Whether other bases still leave a full model, and curves that can be told apart."""
    if why_no_full_model(changed) and not why_no_full_model(default):
        return False
    pairs = entangled(default.design, dict(enumerate(changed.bases)))
    return not pairs or pairs == entangled(default.design, dict(enumerate(default.bases)))


def _solved(model: WorkingModel, columns: Ints) -> tuple[WorkingModel, Floats]:
    solved = reference_fit(model, None if len(columns) == model.expansion.width else columns)
    return solved.model, solved.theta


def _best(
    model: WorkingModel, theta: Floats, others: Ints, smooth: Candidates, bases: list[Basis]
) -> Basis:
    """The basis of a smooth, beside some `others` of the columns.

    A departure starts from its common curve's new basis, among the present `bases`.
    """
    names = [term.name for term in model.design.smooths]
    common, start = bases[names.index(smooth.term.name)], smooth.steady
    if smooth.term.by and common.chosen and smooth.carries(common):
        start = common
    best = _better(model, theta, others, smooth, start, smooth.usual)
    if best.interior >= _NEARLY_ALL:
        best = _better(model, theta, others, smooth, best, smooth.with_knots(_MORE_KNOTS))
    return smooth.exact(best)


def _better(
    model: WorkingModel,
    theta: Floats,
    others: Ints,
    smooth: Candidates,
    start: Basis,
    candidates: list[Basis],
) -> Basis:
    """`start`, unless a larger candidate beats it in AIC by the margin.

    Among bases of one size, the best would owe its gain to chance.
    """
    if start.width + 1 >= len(smooth.distinct):
        return start
    copies, spare = model.expansion.copies[smooth.j], model.design.n_rows - len(others)
    bases = [start, *(b for b in candidates if 0 < 2 * (b.width - start.width) * copies < spare)]
    if not bases[1:]:
        return start
    gains = _gains(model, theta, others, smooth, bases)
    sizes = copies * np.array([basis.width for basis in bases])
    if not (first := int(np.argmax(gains - sizes))):
        return start
    gains /= _chance_gain(model.thinned(), theta, others, smooth.j, start, bases[first])
    if (gains - 2 * sizes).max() <= gains[0] - 2 * sizes[0] + _MARGIN:
        return start
    rich = np.array([basis.interior >= _ENOUGH_KNOTS for basis in bases])
    scores = gains - _CHARGE * sizes
    rich &= scores > scores[0]
    return bases[int(np.argmax(np.where(rich | ~rich.any(), scores, -np.inf)))]


def _gains(
    model: WorkingModel, theta: Floats, others: Ints, smooth: Candidates, bases: list[Basis]
) -> Floats:
    """The whitened sum of squares that each basis explains beyond the other columns.

    One pass over the rows serves them all, since each is a combination of one fine basis.
    """
    (fine, weights), size, total = smooth.common_basis(*bases), len(others), np.zeros(())
    for starts in model.grouping.units.runs():
        clusters, rows = model.grouping.clusters.run(starts)
        parts = (
            model.matrix[rows, np.append(others, -1)],
            model.smooth(smooth.j, fine, rows, clusters),
        )
        white = model.structure.whiten(theta, np.hstack(parts), clusters)[0]
        total = total + white.T @ white
    shared = inverse_root(total[:size, :size], 1e-9) @ total[:size, size:]
    left, lengths = total[size:, size:] - shared.T @ shared, total[size + 1 :, size + 1 :]
    gains, identity = [], np.eye(model.expansion.copies[smooth.j])
    for plain in weights:
        own = np.kron(plain, identity) if len(identity) > 1 else plain
        least = 1e-9 * (own * (lengths @ own)).sum() / own.shape[1]
        scores = inverse_root(own.T @ left[1:, 1:] @ own, least) @ (left[0, 1:] @ own)
        gains.append(scores @ scores)
    return np.array(gains)


def _chance_gain(
    model: WorkingModel, theta: Floats, others: Ints, j: int, start: Basis, richer: Basis
) -> float:
    """The `design_effect` of what one basis adds to another; infinite if it adds nothing."""
    clusters, size = model.grouping.clusters, len(others) + start.width * model.expansion.copies[j]
    smooths = (model.smooth(j, basis, slice(None), clusters) for basis in (start, richer))
    white = model.whiten(
        theta, np.hstack([model.matrix[:, others], *smooths, model.matrix[:, -1:]])
    )
    fixed = orthonormal(white[:, :size], 1e-9)
    if not (new := beyond(fixed, white[:, size:-1])).size:
        return np.inf
    rest = white[:, -1] - fixed @ (white[:, -1] @ fixed)
    return design_effect(fixed, new, rest, model.grouping)


def _describe(smooth: Candidates, basis: Basis) -> str:
    label, knots = smooth.term.label, f"{basis.interior} interior knot(s)"
    if not basis.chosen:
        return f"{label} keeps its default basis, with {knots}."
    what = f"has {knots}, {_PLACES.get(basis.chosen)}"
    if basis.chosen == "visits":
        what = f"is the natural spline through its {len(smooth.distinct)} values"
    if smooth.swing(smooth.default) > SWING:
        return f"{label} {what}, because the default basis swings between the values."
    if smooth.cramped:
        return f"{label} {what}, because they are too uneven for four even knots."
    return f"{label} {what}, because the data ask for more than the default basis."
