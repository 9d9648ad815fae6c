"""The covariance and the bases that a model uses, where the data choose them."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_aplm.core._arguments import named_or_instance
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.covariance import _REGISTRY, Independence
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import ROW_ORDER
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion, with_knots
from bayes_aplm.design._splines import Basis
from bayes_aplm.errors import DataError, DataWarning
from bayes_aplm.frequentist._bases import choose_bases
from bayes_aplm.frequentist._ranking import choose_covariance
from bayes_aplm.frequentist.routes._choice import reference_columns
from bayes_aplm.response._families import NegativeBinomial
from bayes_aplm.working._model import WorkingModel, bind
from bayes_aplm.working._reference import estimate_alpha

_CHOSEN_BY_ORDER = (
    "No time column was given, and {!r} was chosen, which takes the order of the rows for the "
    "order of the visits. Sorting the rows would change the results. Pass time=, or if the rows "
    "have no order, covariance='exchangeable'."
)


class Choices:
    """`design` and `covariance` are those of the default bases."""

    def __init__(self, given: Design, wanted: str | Covariance) -> None:
        self._given, self._wanted = _with_alpha(given), wanted
        self.design, self.covariance, notes = self._settled(None)
        announce(notes)

    @cached_property
    def automatic_knots(self) -> tuple[Expansion, Covariance]:
        """A basis that did not fit has distorted an automatic covariance, which is chosen again."""
        expansion = choose_bases(self.design, self.covariance)
        if self._wanted != "auto" or not any(basis.chosen for basis in expansion.bases):
            return expansion, self.covariance
        design, covariance, notes = self._settled(expansion.bases)
        announce(note for note in notes if note.text not in self.design.notes)
        if covariance == self.covariance:
            return replace(expansion, design=design), covariance
        return choose_bases(design, covariance), covariance

    def _settled(self, bases: tuple[Basis, ...] | None) -> tuple[Design, Covariance, list[Note]]:
        """The design with its notes, and the covariance: if "auto", the best with these bases."""
        design, wanted = self._given, self._wanted
        if wanted == "auto":
            expansion = with_knots(design)[0] if bases is None else Expansion(design, bases)
            wanted, why = choose_covariance(
                expansion, {name: kind() for name, kind in _REGISTRY.items()}
            )
            design = replace(design, covariance_choice=why)
        covariance, notes = _adapt(named_or_instance("covariance", wanted, _REGISTRY), design)
        if design.covariance_choice and ROW_ORDER in notes:
            notes[notes.index(ROW_ORDER)] = Note(_CHOSEN_BY_ORDER.format(wanted), DataWarning)
        texts = tuple(dict.fromkeys(note.text for note in notes))
        return replace(design, notes=design.notes + texts), covariance, notes


def _with_alpha(design: Design) -> Design:
    """Estimate the negative binomial's α: without terms, and then with the reference columns."""
    if not (isinstance(design.family, NegativeBinomial) and design.family.estimated):
        return design
    for with_terms in (False, True):
        with suppress(DataError):  # the engines say why the terms cannot be fitted
            expansion = with_knots(design)[0].lines_first()
            support = reference_columns(expansion) if with_terms else np.zeros(1, dtype=np.int64)
            alpha = estimate_alpha(WorkingModel.of(expansion, Independence()), support)
            design = replace(design, family=replace(design.family, alpha=alpha))
    return design


def _adapt(covariance: Covariance, design: Design) -> tuple[Covariance, list[Note]]:
    """Check the covariance against the visits. Single rows leave only a variance to estimate."""
    structure = bind(covariance, design)
    notes = structure.examine(design.rows)
    inner = structure.inner
    if (
        design.schedule.largest > 1
        or not inner.free[~inner.is_variance & (inner.kinds != "ratio")].any()
    ):
        return covariance, notes
    text = (
        "Every cluster has one row, so the correlation is not identified. The errors are treated "
        f"as independent. Check that {design.cluster!r} identifies the subjects."
    )
    return Independence(covariance._fixed().get("variance")), [Note(text, DataWarning)]
