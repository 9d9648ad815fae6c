"""The checks of a fit or a posterior. Each yields the texts of its warnings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools
from bayes_aplm.design._design import Design
from bayes_aplm.errors import DataWarning
from bayes_aplm.working._full_model import MOST_SHARE
from bayes_aplm.working._link_checks import Fitted, link_notes

_FEW_CLUSTERS = 40


class Checked(NamedTuple):
    """What an engine tells the checks about its result."""

    design: Design
    columns: Bools | None
    """Which linear columns are selected, if they were judged one by one."""
    understated: dict[str, float]
    """Where a selection trusted the covariance: robust errors over clearly smaller model-based."""
    unseen: str
    """From `describe_unseen`."""
    no_full_model: str = ""
    """Why there is none, if the covariance was estimated on it nonetheless."""
    misfit: Sequence[str] = ()
    """From `misfit_smooths`."""
    se: str = ""
    """A fit's kind of standard error."""
    fitted: Fitted | None = None


def _few_clusters(checked: Checked) -> Iterator[str]:
    if checked.se == "robust" and (clusters := checked.design.n_units) < _FEW_CLUSTERS:
        yield (
            f"With {clusters} {'outer units' if checked.design.n_outer else 'clusters'}, robust "
            'standard errors tend to be too small. Use se="corrected".'
        )


def _dependence_on_coding(checked: Checked) -> Iterator[str]:
    """A term selected in part, or without its margins."""
    if checked.columns is None:
        return
    terms = checked.design.terms
    flags = {term.label: checked.columns[term.columns].tolist() for term in terms}
    if partial := [label for label, own in flags.items() if any(own) and not all(own)]:
        yield (
            f"Only some columns of {listing(partial)} are selected, so the selection depends on "
            'the reference level or the basis. Pass select="terms" to select each term whole.'
        )
    above = {term.label: term.margins for term in terms if any(flags[term.label])}
    lacking = {label: [m for m in below if not any(flags[m])] for label, below in above.items()}
    if bare := [label for label, margins in lacking.items() if margins]:
        margins = dict.fromkeys(margin for label in bare for margin in lacking[label])
        yield (
            f"The selection has {listing(bare)} without {listing(margins)}, so it depends on the "
            'origins and reference levels of the columns. Pass select="terms", under which a term '
            "brings its margins with it."
        )


def _misfit_of_covariance(checked: Checked) -> Iterator[str]:
    if ratios := checked.understated:
        yield (
            f"The robust standard errors of {listing(ratios)} are up to {max(ratios.values()):.1f} "
            "times the model-based ones, so the covariance does not fit the data and noise may be "
            "selected. Pass trust_covariance=False, or use a richer covariance."
        )


def _single_subjects(checked: Checked) -> Iterator[str]:
    who = checked.design.unit_noun
    if checked.unseen and not (checked.design.rests_on_one or checked.no_full_model):
        yield (
            f"Too few {who} inform {checked.unseen}. A robust error cannot see that variation. "
            "An estimate that rests on it gets the model-based error and no p-value, and is "
            f"unreliable. Simplify those terms, or leave out the rows that so few {who} reach."
        )


def _unknown_covariance(checked: Checked) -> Iterator[str]:
    if checked.no_full_model:
        yield (
            f"{checked.no_full_model}, so too little is left to estimate the covariance. Errors, "
            'p-values and the selection are unreliable. Use fewer terms, or select="terms" with a '
            "penalty, which does not fit them all at once."
        )


def _crowded_units(checked: Checked) -> Iterator[str]:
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
        yield (
            f"The terms that are constant in each {outer} use up {rank} of the {design.n_outer} "
            "units' degrees of freedom, so the variance between units is all but unknown, and the "
            f"errors of those terms are unreliable. Use fewer of them. With C({outer}) in the "
            "formula, leave out nested_in."
        )


def _misfit_of_basis(checked: Checked) -> Iterator[str]:
    if checked.misfit:
        yield (
            f"The basis of {listing(checked.misfit)} does not fit the curve: the residuals follow "
            'a pattern along it, so its estimates and bands are biased. Pass knots="auto", set '
            "knots= and placement= in s(...), or transform the column."
        )


_CHECKS = (
    _unknown_covariance,
    _crowded_units,
    _misfit_of_basis,
    _single_subjects,
    _few_clusters,
    _dependence_on_coding,
    _misfit_of_covariance,
)


def run_checks(checked: Checked) -> list[Note]:
    notes = [Note(text, DataWarning) for check in _CHECKS for text in check(checked)]
    return notes + (link_notes(checked.fitted) if checked.fitted else [])
