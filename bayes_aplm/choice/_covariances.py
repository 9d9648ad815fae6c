"""Ranking covariance structures by REML and by held-out clusters."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_aplm.choice._reference import reference_model
from bayes_aplm.core._notes import Note, announce, texts
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._independence import Independence
from bayes_aplm.design._default_bases import default_bases
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, chosen_notes
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.working._criteria import criteria, sound_fits
from bayes_aplm.working._model import WorkingModel, bind
from bayes_aplm.working._reference import reference_fit, reference_linearisation

_MOST_UNEQUAL = 4
_COLUMNS = [
    "parameters",
    "aic",
    "bic",
    "delta_bic",
    "held_out",
    "delta_held_out",
    "delta_se",
    "note",
]


@one_blas_thread()
def rank_covariances(
    design: Design, candidates: Mapping[str, Covariance], by: str, fold_of: Ints
) -> pd.DataFrame:
    """One row for each candidate, the best first. `APLM.rank_covariances` explains the columns."""
    expansion = default_bases(design)
    notes = chosen_notes(expansion)
    support, near = _reference(expansion)
    records, densities, doubts, unfit = {}, {}, {}, []
    for name, covariance in tracked(candidates.items(), "Covariances"):
        try:
            model = replace(near, structure=bind(covariance, expansion.design))
            doubts[name] = remarks = model.structure.examine(design.rows)
            if model.structure.overreaches(design.rows.clusters):
                unfit.append(name)
            records[name] = criteria(model.regression(support), remarks)[0]
        except APLMError as error:
            records[name] = {"note": f"Not fitted. {error}"}
            continue
        try:
            densities[name] = _held_out(model, support, fold_of, remarks)
        except DataError as error:
            remarks.append(Note("failed_fold", f"A fold cannot be fitted. {error}"))
        records[name]["note"] = " ".join(texts(remarks))
    table = pd.DataFrame.from_dict(records, orient="index").reindex(columns=_COLUMNS)
    # A structure that the data cannot carry keeps its scores, but follows all that they can.
    behind = table.index.isin(unfit)
    behind &= table.loc[~behind, by].notna().any()
    table["delta_bic"] = table["bic"] - table.loc[~behind, "bic"].min()
    if densities:
        held = pd.DataFrame(densities)
        gaps = held.sub(
            held[held.sum().mask(pd.Series(behind, table.index), -1e300).idxmax()], axis=0
        )
        table["held_out"], table["delta_held_out"] = held.sum(), gaps.sum()
        table["delta_se"] = gaps.std() * math.sqrt(len(held))
    if table[by].isna().all():
        raise DataError(f"No candidate could be ranked by {by!r}. {table['note'].iloc[0]}")
    # AR(1) and CAR(1) are one model on a regular schedule: a tie keeps the order given.
    loss = -table[by] if by == "held_out" else table[by]
    order = np.lexsort([(loss - loss.min()).round(3), behind, loss.isna()])
    best = table.index[order[0]]
    notes += [replace(n, finding=f"{best} ranks first, but: {n.finding}") for n in doubts[best]]
    announce(notes)
    table = table.round({"delta_bic": 4, "delta_held_out": 4, "delta_se": 4})
    return table.iloc[order].astype({"parameters": "Int64"}).rename_axis("covariance")


@one_blas_thread()
def choose_covariance(
    expansion: Expansion, candidates: Mapping[str, Covariance]
) -> tuple[str, str]:
    """The name of the least BIC among the structures that the data can carry, and a sentence."""
    design, (support, near) = expansion.design, _reference(expansion)
    fits, failure = sound_fits(near, candidates, support)
    scores = {name: found.bic for name, found in fits.items()}
    if not scores:
        raise DataError(
            f'covariance="auto" found no structure that can be fitted. {failure}'.strip()
        )
    # AR(1) and CAR(1) are one model on a regular schedule: a tie keeps the order given.
    gaps = {name: round(bic - min(scores.values()), 3) for name, bic in scores.items()}
    ranked, criterion = sorted(gaps, key=gaps.__getitem__), "BIC"
    if design.family.reweighted:
        criterion = "pseudo-likelihood BIC"
        while ranked[1:] and not _converges(near.expansion, candidates[ranked[0]], support):
            ranked, criterion = ranked[1:], "pseudo-likelihood BIC of those that converge"
    best, *others = ranked
    if rest := [name for name in others if gaps[name] > gaps[best]]:
        behind = f"The runner-up, {rest[0]!r}, is {gaps[rest[0]] - gaps[best]:.1f} behind."
        return best, f"{best!r} has the least {criterion}. {behind}"
    return best, f"{best!r} is the only structure that these data can carry."


def _reference(expansion: Expansion) -> tuple[Ints | None, WorkingModel]:
    """The columns and the working response on which all structures are compared."""
    expansion, support = reference_model(expansion)
    return support, reference_linearisation(WorkingModel.of(expansion, Independence()), support)


def _converges(expansion: Expansion, covariance: Covariance, support: Ints | None) -> bool:
    """Whether the equations have a root under a covariance. A probability's variance follows from
    its mean, so very unequal ones are a runaway too."""
    try:
        model, _, theta, notes = reference_fit(WorkingModel.of(expansion, covariance), support)
    except DataError:
        return False
    structure, design = model.structure, expansion.design
    if design.family.is_share and not design.schedule.unequal:
        variances = structure.variances(theta, design.rows.clusters)
        if variances.max() > _MOST_UNEQUAL * variances.min():
            return False
    return not any(note.category for note in notes)


def _held_out(
    model: WorkingModel, support: Ints | None, fold_of: Ints, notes: list[Note]
) -> Floats:
    """Each unit's log-density under the coefficients and covariance from the other folds."""
    out = np.empty(len(fold_of))
    for rest, held, at in model.folds(fold_of):
        regression = rest.regression(support)
        fitted = regression.estimate_covariance()
        doubts = (note for note in fitted.notes if note.category)
        notes += [replace(n, finding=f"In a fold: {n.finding}", category=None) for n in doubts]
        found = regression.solve(fitted.theta).coefficients
        coefficients = regression.embedded(found, model.expansion.width)
        out[at] = held.log_densities(fitted.theta, coefficients)
    return out
