"""Finding columns that repeat one another, by name."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.errors import DataError

_TOLERANCE = 1e-11


def subject_rank(columns: Floats, clusters: Clusters) -> int:
    """The dimension of those combinations of the columns that are constant in each cluster."""
    within = columns - clusters.averages(columns)[clusters.membership]
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-150)
    whole, moving = (
        int((np.linalg.eigvalsh(part.T @ part / np.outer(norms, norms)) > _TOLERANCE).sum())
        for part in (columns, within)
    )
    return whole - moving


def require_independent(gram: Floats, names: Sequence[str]) -> None:
    """Refuse linearly dependent columns, given their cross-products."""
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    cosines = gram / np.outer(norms, norms)
    if len(gram) and np.linalg.eigvalsh(cosines)[0] <= _TOLERANCE:
        values, vectors = np.linalg.eigh(cosines)
        _refuse(names, np.linalg.norm(vectors[:, values <= 2 * _TOLERANCE], axis=1) > 1e-4)


def require_distinct(
    parts: Sequence[Floats], centres: Floats, scales: Floats, names: Sequence[str]
) -> None:
    """Refuse columns of the `parts` that are copies of one another, but for origin and unit.

    Copies have equal projections on any vector, so sorting by one brings them together.
    """
    probes = np.random.default_rng(0).standard_normal((8, len(parts[0])))
    probes /= np.sqrt(probes.shape[1])
    marks = (
        np.hstack([probes @ part for part in parts]) - np.outer(probes.sum(1), centres)
    ) / scales
    marks *= np.sign(marks[:1])
    order, involved = np.argsort(marks[0]), np.zeros(len(names), dtype=np.bool_)
    same = np.abs(np.diff(marks[:, order])).max(axis=0, initial=0) < 1e-6
    involved[order[1:][same]] = involved[order[:-1][same]] = True
    _refuse(names, involved)


def _refuse(names: Sequence[str], involved: Bools) -> None:
    if involved.any():
        raise DataError(
            "These columns are collinear, so their effects cannot be told apart: "
            f"{listing(dict.fromkeys(compress(names, involved)), 12)}. Remove one of them. A "
            "smooth s(x) already contains x and its low powers, and s(x, by=a) contains a:x. Write "
            "a + a:x + s(x) for a*x + s(x). Join factors whose levels always occur together."
        )
