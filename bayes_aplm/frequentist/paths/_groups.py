"""Selection by whole terms: a group penalty proposes models, and their refits are scored."""

import math

import numpy as np
from scipy import special

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.frequentist.paths._descent import descend
from bayes_aplm.frequentist.paths._lines import PiecewiseLinear
from bayes_aplm.frequentist.paths._path import Path
from bayes_aplm.frequentist.paths._settings import Settings
from bayes_aplm.working._deviance import Deviance
from bayes_aplm.working._gls import Solution

_LEAST_LAM = 0.3
_POINTS_PER_DECADE = 50


def charges(sizes: Ints, single: float) -> Floats:
    """What a block of d columns costs: the χ²_d quantile with the tail of `single` under χ²₁."""
    return np.where(sizes > 0, special.chdtri(np.maximum(sizes, 1), special.chdtrc(1, single)), 0)


def geometric_grid(top: float, derivative: PiecewiseLinear) -> Floats:
    """Values of λ up to `top`, from one that drops only estimates far within their errors."""
    bottom = min(_LEAST_LAM, derivative.lam_for(0.5))
    return np.geomspace(bottom, top, 2 + int(_POINTS_PER_DECADE * math.log10(top / bottom)))


def orthonormalise(columns: Floats, edges: Ints) -> None:
    """Make each block of X' (p, n) orthonormal, in place."""
    columns /= np.maximum(np.sqrt(np.einsum("ij,ij->i", columns, columns)), 1e-150)[:, None]
    for g in np.flatnonzero(np.diff(edges) > 1):
        block = columns[edges[g] : edges[g + 1]]
        block[:] = np.linalg.qr(block.T)[0].T


class GroupProblem:
    """½(b − b̂)'Q̈(b − b̂) + Σ_g p_λg(‖b_g‖) over the open blocks, as a least-squares problem.

    Each block of Q̈ is the identity, so b is in standard errors. λ_g = λ·√(charge_g/log n_T).
    `quadratic` is the full model in the blocks' coding, calibrated if that was asked for. Under a
    link, `deviance` corrects each proposal's score for the curvature that the quadratic misses.
    """

    def __init__(
        self,
        quadratic: Solution,
        blocks: Blocks,
        settings: Settings,
        rows: int,
        deviance: Deviance | None = None,
    ) -> None:
        self.deviance = deviance
        self.quadratic, self.blocks, self.settings = quadratic, blocks, settings
        self.charges = charges(blocks.sizes, math.log(rows))
        self.open = blocks.open & (blocks.sizes > 0) & (settings.penalty is not None)
        self.weights = np.sqrt(self.charges[self.open] / math.log(rows))
        self.weights *= settings.multipliers(blocks)[self.open]
        self.edges = np.r_[0, np.cumsum(blocks.sizes[self.open])]
        inside = np.repeat(self.open, blocks.sizes)
        self.columns = quadratic.profile_root(inside)
        self.response = quadratic.coefficients[inside] @ self.columns
        orthonormalise(self.columns, self.edges)
        self.unpenalised = np.linalg.solve(self.columns.T, self.response).astype(np.float64)
        self._scores: dict[bytes, float] = {}

    def grid(self) -> Floats:
        """0, then a geometric series from almost no selection to a λ that drops every block."""
        if not self.open.any():
            return np.zeros(1)
        sizes = np.maximum(self._norms(self.columns @ self.response), self._norms(self.unpenalised))
        largest, derivative = max((sizes / self.weights).max(), 1), self.settings.derivative
        top = max(1.05 * largest, derivative.lam_for(1.04 * largest))
        return np.append(0, geometric_grid(top, derivative))

    def propose(self, lam: float) -> tuple[Bools, bool]:
        """The better of the models reached from no block and from all, with their margins."""
        if lam == 0 or not self.open.any():
            return self.blocks.sizes > 0, True
        found, starts = [], (np.zeros(len(self.response)), self.unpenalised.copy())
        corners = self.settings.derivative.at(lam)
        for b in starts:
            residual, lams = self.response - b @ self.columns, lam * self.weights
            converged = descend(self.columns, residual, b, self.edges, lams, corners)
            chosen = ~self.open
            chosen[self.open] = self._norms(b) > 0
            found.append((self.blocks.closed(chosen), converged))
        return min(found, key=lambda pair: round(self.score(pair[0]), 6))

    def score(self, chosen: Bools) -> float:
        """What the refit adds to the full model's r'V⁻¹r, plus the charges of its blocks."""
        if (key := chosen.tobytes()) not in self._scores:
            out = ~np.repeat(chosen, self.blocks.sizes)
            lost = self.quadratic.coefficients[out] @ self.quadratic.profile_root(out)
            ratio = self.deviance.over_wald(~out) if self.deviance else 1.0
            self._scores[key] = float(ratio * (lost @ lost) + self.charges[chosen].sum())
        return self._scores[key]

    def path(self, full: Solution) -> Path:
        """The models proposed along λ, each with its unpenalised refit in `full`'s coding."""
        lams = self.grid() if self.settings.grid is None else self.settings.grid
        models, converged = (
            np.array(part) for part in zip(*map(self.propose, tracked(lams, "Path")), strict=True)
        )
        distinct, which = np.unique(models, axis=0, return_inverse=True)
        dropped = ~np.repeat(distinct, self.blocks.sizes, axis=1)
        refits = np.array([full.restricted(out, np.zeros(out.sum())) for out in dropped])
        scores = np.array(list(map(self.score, models)))
        freedom, deviance = 1.0 * models @ self.blocks.sizes, scores - models @ self.charges
        return Path(lams, refits[which.ravel()], freedom, scores, converged, deviance)

    def _norms(self, b: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(b**2, self.edges[:-1]))
