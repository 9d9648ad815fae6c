"""Finding columns that repeat one another, by name."""

from collections.abc import Sequence

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import DataError

_TOLERANCE = 1e-11


def require_independent(gram: Floats, names: Sequence[str], *, pairs_only: bool = False) -> None:
    """Refuse linearly dependent columns, given their cross-products.

    With more columns than rows some dependence is certain, and `pairs_only` looks for copies alone.
    """
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    cosines = gram / np.outer(norms, norms)
    if pairs_only:
        involved = (np.abs(cosines) > 1 - _TOLERANCE).sum(axis=0) > 1
    else:
        if np.linalg.eigvalsh(cosines)[0] > _TOLERANCE:
            return
        values, vectors = np.linalg.eigh(cosines)
        involved = np.linalg.norm(vectors[:, values <= 2 * _TOLERANCE], axis=1) > 1e-4
    if involved.any():
        terms = dict.fromkeys(name for name, hit in zip(names, involved, strict=True) if hit)
        raise DataError(
            f"These columns are collinear, so their effects cannot be told apart: "
            f"{listing(terms, 12)}. Remove one of them, or centre a column before taking its "
            "powers. A smooth s(x) already contains the straight line in x, so write "
            "a + a:x + s(x) and not a*x + s(x). Likewise s(x, by=a) contains a:x."
        )
