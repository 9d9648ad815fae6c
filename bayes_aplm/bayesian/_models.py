"""What spike-and-slab's draws say about whole models."""

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Bools, Floats


def probable_models(included: Bools, terms: pd.Index, most: int) -> pd.DataFrame:
    """The `most` commonest rows of `included` (draws, terms), as `terms` and `probability`.

    Of two equally common models, the smaller comes first.
    """
    models, counts = np.unique(included, axis=0, return_counts=True)
    best = np.lexsort((models.sum(axis=1), -counts))[:most]
    found = [tuple(terms[model]) for model in models[best]]
    return pd.DataFrame({"terms": found, "probability": counts[best] / len(included)})


def within_false_share(inclusion: Floats, prior: Floats, fdr: float) -> Bools:
    """The most probable terms, as many as keep the mean of 1 − inclusion within `fdr` (Newton et
    al. 2004).

    Terms that tie are taken together or not at all, so an interaction never lacks its margins.
    The list ends at a term that the data have not raised above its `prior`: enough certain terms
    would otherwise pay for any noise.
    """
    order = np.argsort(-inclusion, kind="stable")
    ranked = inclusion[order]
    share = np.cumsum(1 - ranked) / np.arange(1, len(ranked) + 1)
    allowed = np.logical_and.accumulate((share <= fdr + 1e-12) & (ranked > prior[order]))
    return inclusion > ranked[~allowed].max(initial=-1)
