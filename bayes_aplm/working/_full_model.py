"""Whether there is a full model: one that leaves enough data to estimate the covariance from."""

import numpy as np

from bayes_aplm.core._limits import require_joint
from bayes_aplm.core._thresholds import MOST_COLUMNS, MOST_SHARE
from bayes_aplm.core._types import Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._rank import subject_rank


def why_no_full_model(expansion: Expansion) -> str:
    """A clause that gives the reason; empty if there is a full model."""
    design = expansion.design
    if expansion.width > MOST_SHARE * (rows := _free_rows(expansion)):
        left = " that the fixed effects leave" * design.absorbs_subjects
        return f"The model's {expansion.width:,} columns use up most of the {rows:,} rows{left}"
    if rank := crowding_rank(expansion):
        return (
            f"The terms that are constant in each subject use up {rank:,} of the "
            f"{design.n_clusters:,} subjects' degrees of freedom"
        )
    return ""


def has_many_candidates(expansion: Expansion) -> bool:
    """Whether the linear columns exceed 200, or half the rows, or leave no full model."""
    candidates = expansion.n_linear - max(expansion.design.slopes.start, 1)
    many = candidates > min(MOST_COLUMNS, _free_rows(expansion) / 2)
    return many or bool(why_no_full_model(expansion))


def _free_rows(expansion: Expansion) -> int:
    design = expansion.design
    return design.n_rows - design.n_clusters * design.absorbs_subjects


def crowding_rank(expansion: Expansion, columns: Ints | slice = slice(None)) -> int:
    """The `subject_rank` of some columns if it uses up most of the subjects, and else 0.

    A factor with a level for each subject does so on purpose, and is let through.
    """
    design, clusters = expansion.design, expansion.design.rows.clusters
    most = MOST_SHARE * len(clusters)
    if (width := len(np.arange(expansion.width)[columns])) <= most:
        return 0
    require_joint(width - 1)
    # What varies within subjects in a sample of the rows does so in all, which settles most cases.
    rows, later = design.rows, np.flatnonzero(clusters.follows)
    later = later[:: 1 + len(later) // (500 + 4 * width)]
    now, before = (
        expansion.matrix(rows.x[at], rows.z[at], rows.y[at]) for at in (later, later - 1)
    )
    if (
        len(later)
        and width - np.linalg.matrix_rank((now - before)[:, :-1][:, columns], 1e-4) <= most
    ):
        return 0
    matrix = expansion.training_matrix()[:, :-1]
    for term in design.terms:
        if (
            len(term.columns) >= len(clusters) - 1
            and clusters.constant(matrix[:, term.columns]).all()
        ):
            return 0
    rank = subject_rank(matrix[:, columns], clusters)
    return rank if rank > most else 0
