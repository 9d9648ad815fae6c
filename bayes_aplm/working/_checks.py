"""The checks of a fit or a posterior. Each yields its warnings."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import (
    MOST_IMPUTATION_ERROR,
    MOST_SHARE,
)
from bayes_aplm.design._design import Design
from bayes_aplm.working._calibration import Calibration
from bayes_aplm.working._link_checks import Fitted, link_notes
from bayes_aplm.working._rubin import enough_imputations


class Checked(NamedTuple):
    """What an engine tells the checks about its result."""

    design: Design
    unseen: str = ""
    """A phrase for the terms that rest on units which are fitted exactly."""
    no_full_model: str = ""
    """Why there is none, if the covariance was estimated on it nonetheless."""
    misfit: Sequence[str] = ()
    """The smooths whose bases do not fit."""
    se: str = ""
    """A fit's kind of standard error."""
    fitted: Fitted | None = None
    calibration: Calibration | None = None


def _single_subjects(checked: Checked) -> Iterator[Note]:
    who = checked.design.unit_noun
    if checked.unseen and not (checked.design.rests_on_one or checked.no_full_model):
        finding = (
            f"Too few {who} inform {checked.unseen}. A robust error cannot see that variation. An "
            "estimate that rests on it gets the model-based error and no p-value, and is "
            "unreliable."
        )
        remedy = f"Simplify those terms, or leave out the rows that so few {who} reach."
        yield Note("unseen_variation", finding, remedy)


def _unknown_covariance(checked: Checked) -> Iterator[Note]:
    if checked.no_full_model:
        finding = (
            f"{checked.no_full_model}, so too little is left to estimate the covariance. Errors, "
            "p-values and the selection are unreliable."
        )
        remedy = "Use fewer terms, or fit() with no options, which does not fit them all at once."
        yield Note("no_full_model", finding, remedy)


def _crowded_units(checked: Checked) -> Iterator[Note]:
    design = checked.design
    if not design.n_outer:
        return
    rows, outer = design.rows, design.schedule.nested_in
    constant = rows.x[rows.grouping.units.starts[:-1]][:, rows.grouping.units.constant(rows.x)]
    rank = (
        np.linalg.matrix_rank(constant / np.linalg.norm(constant, axis=0)) if constant.size else 0
    )
    if checked.se and checked.fitted:  # a fit's curves have no prior to spare the units
        terms = checked.fitted.model.expansion.smooth_terms
        still = zip(terms, rows.grouping.units.constant(rows.z), strict=True)
        rank = min(rank + sum(len(term.columns) for term, own in still if own), design.n_outer)
    if rank > MOST_SHARE * design.n_outer:
        finding = (
            f"The terms that are constant in each {outer} use up {rank} of the {design.n_outer} "
            "units' degrees of freedom, so the variance between units is all but unknown, and the "
            "errors of those terms are unreliable."
        )
        remedy = f"Use fewer of them. With C({outer}) in the formula, leave out nested_in."
        yield Note("crowded_units", finding, remedy)


def _misfit_of_basis(checked: Checked) -> Iterator[Note]:
    if checked.misfit:
        finding = (
            f"The basis of {listing(checked.misfit)} does not fit the curve: the residuals follow "
            "a pattern along it, so its estimates and bands are biased."
        )
        remedy = (
            'If you chose the knots or the paper\'s tuning, pass knots="auto". Otherwise transform '
            "the column, or give a jump a term of its own, such as I(z > 0.5)."
        )
        yield Note("basis_misfit", finding, remedy, terms=tuple(checked.misfit))


def _few_imputations(checked: Checked) -> Iterator[Note]:
    """The Monte Carlo error of a pooled estimate is √(λ/m) of its standard error."""
    if checked.calibration is None:
        return
    share, count = np.max(checked.calibration.missing), checked.calibration.imputations
    if (error := math.sqrt(share / count)) > MOST_IMPUTATION_ERROR:
        finding = (
            f"{count} imputations are too few: up to {share:.0%} of a term's information is "
            f"missing. Other imputations would move an estimate by about {error:.2f} standard "
            "errors."
        )
        remedy = f"Pass imputations={enough_imputations(share)}, or that many tables."
        yield Note("few_imputations", finding, remedy)


_CHECKS = (
    _few_imputations,
    _unknown_covariance,
    _crowded_units,
    _misfit_of_basis,
    _single_subjects,
)


def run_checks(checked: Checked) -> list[Note]:
    notes = [note for check in _CHECKS for note in check(checked)]
    return notes + (link_notes(checked.fitted) if checked.fitted else [])
