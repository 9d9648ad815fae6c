"""Selection among so many candidates that the full model is never fitted.

The covariance is estimated on the terms in the model, a path is searched under it, and the two
steps alternate until the selection repeats. No matrix has a row and a column for each candidate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.covariance._base import Structure
from bayes_aplm.design._blocks import Blocks, recode
from bayes_aplm.design._clusters import Clusters
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import ConvergenceWarning, DataError, DataWarning
from bayes_aplm.frequentist._distrust import LARGE_RATIO, distrust_note
from bayes_aplm.frequentist._gls import Regression
from bayes_aplm.frequentist._path import Path, Settings
from bayes_aplm.frequentist._scores import Scores, scores_at
from bayes_aplm.frequentist._screening import Candidates
from bayes_aplm.frequentist._selection import path_notes

_MOST_COLUMNS = 200
_MOST_ROUNDS = 10
_FEW_TERMS = 10


def lacks_full_model(expansion: Expansion) -> bool:
    """Whether the columns outnumber the rows, or the subjects' own terms the subjects."""
    design = expansion.design
    return expansion.width >= design.n_rows or design.rows.crowded(design.term_sizes)


def is_wide(expansion: Expansion) -> bool:
    """More than 200 linear columns, or more of them than half the rows, or no full model."""
    most = min(_MOST_COLUMNS, expansion.design.n_rows / 2)
    return expansion.n_linear - 1 > most or lacks_full_model(expansion)


@dataclass(frozen=True, eq=False)
class Selection:
    """The last path, and the model that it chose."""

    path: Path
    theta: Floats
    """By REML on that model."""
    scores: Scores
    notes: list[Note]

    @property
    def coefficients(self) -> Floats:
        return self.path.coefficients[self.path.best]


@dataclass(frozen=True, eq=False)
class WideData:
    """The matrix [D y] of some clusters, in blocks."""

    matrix: Floats
    clusters: Clusters
    structure: Structure
    blocks: Blocks
    names: list[str]

    def regression(self, chosen: Bools) -> Regression:
        support = np.flatnonzero(np.repeat(chosen, self.blocks.sizes))
        return Regression.on(support, self.matrix, self.clusters, self.structure, self.names)

    def whitened(self, theta: Floats) -> Floats:
        """(L⁻¹[DT y])', shape (width + 1, n)."""
        out, coded = np.empty(self.matrix.shape[::-1]), self._coded
        for first in range(0, len(out), 128):  # a strip stays in the processor's cache
            strip = np.ascontiguousarray(coded[:, first : first + 128])
            out[first : first + 128] = self.structure.whiten(theta, strip, self.clusters)[0].T
        return out

    @cached_property
    def _coded(self) -> Floats:
        coding = recode(self.blocks, self.matrix)
        changed = np.unique(coding.columns[(coding.rows != coding.columns) | (coding.values != 1)])
        if not len(changed):
            return self.matrix
        read, out = np.unique(coding.rows[np.isin(coding.columns, changed)]), self.matrix.copy()
        out[:, changed] = self.matrix[:, read] @ coding.matrix[read][:, changed]
        return out

    def select(self, settings: Settings) -> Selection:
        """Alternate REML and the path, starting from the kept terms alone."""
        fixed = ~self.blocks.open & (self.blocks.sizes > 0)
        if 2 * self.blocks.sizes @ fixed > len(self.matrix):
            raise DataError("The terms in keep have more columns than half the rows. Keep fewer.")
        chosen, seen, notes = fixed, list[bytes](), list[Note]()
        for _ in tracked(range(_MOST_ROUNDS), "Selecting"):
            covariance = self.regression(chosen).estimate_covariance()
            white = self.whitened(covariance.theta)
            candidates = Candidates(white[:-1], self.blocks, fixed, self.blocks.open)
            factors, evidence = np.ones(len(chosen)), (white[-1], self.clusters, covariance.theta)
            if not settings.trust:
                factors = scores_at(candidates, chosen, *evidence).calibration.factors
            lams, models, scores, converged = candidates.search(
                white[-1], factors, settings.corners, settings.grid
            )
            seen.append(chosen.tobytes())
            chosen = models[Path.least(scores)]
            if chosen.tobytes() in seen:
                break
        if chosen.tobytes() != seen[-1]:
            covariance = self.regression(chosen).estimate_covariance()
            text = (
                "Estimating the covariance and selecting did not settle on one model, so some "
                "term is on the edge of selection. The last model is reported."
            )
            notes.append(Note(text, ConvergenceWarning))
        if self.blocks.sizes @ (chosen & ~fixed) > 0.8 * candidates.most:
            text = (
                "The selected model has nearly half as many columns as there are rows, which is "
                "the most that the search allows. The selection is unreliable."
            )
            notes.append(Note(text, DataWarning))
        refits = self._refits(models, covariance.theta)
        path = Path(lams, refits, 1.0 * models @ self.blocks.sizes, scores, converged)
        found = scores_at(candidates, chosen, *evidence)
        notes += [*covariance.notes, *path_notes(path)]
        if settings.trust:
            # Many false terms would absorb the very correlation that the check looks for.
            few = models[np.argmax((models & ~fixed).sum(axis=1) <= _FEW_TERMS)]
            dense = (chosen & ~fixed).sum() > _FEW_TERMS
            notes += self._doubts(scores_at(candidates, few, *evidence) if dense else found)
        return Selection(path, covariance.theta, found, notes)

    def _refits(self, models: Bools, theta: Floats) -> Floats:
        """Each model's coefficients (·, width) by generalised least squares."""
        used = np.repeat(models, self.blocks.sizes, axis=1)
        at, out = np.flatnonzero(used.any(axis=0)), np.zeros(used.shape)
        white = self.structure.whiten(theta, self.matrix[:, np.append(at, -1)], self.clusters)[0]
        gram = white.T @ white
        for k, own in enumerate(map(np.flatnonzero, used[:, at])):
            if k and (used[k] == used[k - 1]).all():
                out[k] = out[k - 1]
            else:
                out[k, at[own]] = np.linalg.lstsq(gram[np.ix_(own, own)], gram[own, -1])[0]
        return out

    def _doubts(self, scores: Scores) -> list[Note]:
        """As `distrust_notes`: ν times a squared ratio is about χ²_ν if the covariance is right."""
        ratio, freedom = scores.calibration.ratio, np.minimum(scores.calibration.freedom, 1e9)
        rare = special.chdtrc(freedom, freedom * ratio**2) < 0.002 / len(ratio)
        if not len(found := np.flatnonzero(rare & (ratio > LARGE_RATIO))):
            return []
        return [distrust_note([self.blocks[k].label for k in found], ratio[found].max())]


def wide_data(expansion: Expansion, structure: Structure, blocks: Blocks) -> WideData:
    """For all of a design's rows."""
    matrix, clusters = expansion.training_matrix(), expansion.design.rows.clusters
    return WideData(matrix, clusters, structure, blocks, expansion.column_names)
