"""The covariance and the bases that a model uses, where the data choose them."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_aplm.choice._bases import choose_bases
from bayes_aplm.choice._covariances import choose_covariance
from bayes_aplm.choice._reference import reference_model
from bayes_aplm.core._arguments import named_or_instance
from bayes_aplm.core._notes import Note
from bayes_aplm.covariance import _AUTOMATIC, _REGISTRY, Independence
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._default_bases import default_bases
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import Basis
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.errors import DataError
from bayes_aplm.working._model import WorkingModel, bind
from bayes_aplm.working._reference import Reference, fitted_family


class Choices:
    """What one model chooses. `design` and `covariance` are those of the default bases."""

    def __init__(self, given: Design, wanted: str | Covariance, latent: bool = False) -> None:
        """With `latent`, "auto" chooses among the covariances that a latent process can have."""
        self._given, self._wanted, self._latent = given, wanted, latent
        if given.family.learns_variance:
            self._fit_family()
        self.design, self.covariance = self._settled(None)

    @property
    def default(self) -> Expansion:
        """`design` with its default bases."""
        return Expansion(self.design, self._default_bases)

    @cached_property
    def for_latent_process(self) -> "Choices":
        """The choices for the generative model, which under a link has a latent process."""
        if self._wanted == "auto" and self.design.family.reweighted:
            return Choices(self._given, self._wanted, latent=True)
        return self

    @cached_property
    def automatic_knots(self) -> tuple[Expansion, Covariance]:
        """The bases of `knots="auto"`, and the covariance for them.

        A basis that did not fit has distorted an automatic covariance, which is chosen again.
        """
        expansion = choose_bases(self.default, self.covariance)
        if self._wanted != "auto" or not any(basis.chosen for basis in expansion.bases):
            return expansion, self.covariance
        design, covariance = self._settled(expansion.bases)
        if covariance == self.covariance:
            return replace(expansion, design=design), covariance
        return choose_bases(replace(self.default, design=design), covariance), covariance

    @cached_property
    def _default_bases(self) -> tuple[Basis, ...]:
        return default_bases(self._given).bases

    def _fit_family(self) -> None:
        """Estimate the parameter of the variance function: without terms, and then with them."""
        for with_terms in (False, True):
            with suppress(DataError):  # the engines say why the terms cannot be fitted
                default = Expansion(self._given, self._default_bases)
                plain = Reference(default, np.zeros(1, dtype=np.int64))
                expansion, support = reference_model(default) if with_terms else plain
                family = fitted_family(WorkingModel.of(expansion, Independence()), support)
                self._given = replace(self._given, family=family)

    def _settled(self, bases: tuple[Basis, ...] | None) -> tuple[Design, Covariance]:
        """The design with its notes, and the covariance: if "auto", the best with these bases."""
        design, wanted = self._given, self._wanted
        if wanted == "auto" and design.absorbs_subjects:
            why = "'independence' gives the usual estimator of fixed effects."
            design, wanted = replace(design, covariance_choice=why), "independence"
        if wanted != "independence" and not isinstance(wanted, Independence):
            _refuse_constant_response(design)
        if sampling_varies(design.rows.clusters):
            design, wanted = _independent(design, wanted)
        if wanted == "auto":
            expansion = Expansion(design, self._default_bases if bases is None else bases)
            candidates, limit = self._candidates()
            wanted, why = choose_covariance(expansion, candidates)
            design = replace(design, covariance_choice=f"{why} {limit}".strip())
        covariance = named_or_instance("covariance", wanted, _REGISTRY, Covariance)
        if design.absorbs_subjects:
            covariance = covariance._beside_fixed_effects()
        return replace(design, notes=(*design.notes, *_examined(covariance, design))), covariance

    def _candidates(self) -> tuple[dict[str, Covariance], str]:
        """The covariances that "auto" compares, and a sentence if something rules others out."""
        every = {name: kind() for name, kind in _AUTOMATIC.items()}
        orderless = {name: own for name, own in every.items() if own._orderless}
        if self._given.time is None:
            return orderless, "Without a time, no other applies."
        if self._given.encoder.averaged:
            return (
                orderless,
                "With no other does subject_mean give the effect within subjects.",
            )
        if self._latent:
            del every["unstructured"]
        return every, ""


def _independent(design: Design, wanted: str | Covariance) -> tuple[Design, str | Covariance]:
    """The covariance for sampling weights that change within a unit. Any correlation would mix the
    weights of its rows, and bias the estimates."""
    cause = f"The sampling weights {design.schedule.sampling!r} change within"
    if (outer := design.schedule.nested_in) and not design.absorbs_subjects:
        raise DataError(
            f"{cause} a {outer}, so its random intercept would bias the estimates. Leave out "
            f'nested_in, and pass cluster={outer!r} and covariance="independence".'
        )
    if wanted == "auto":
        why = f"{cause} a {design.noun[0]}, and only 'independence' is then unbiased."
        return replace(design, covariance_choice=why), "independence"
    if not isinstance(named_or_instance("covariance", wanted, _REGISTRY, Covariance), Independence):
        raise DataError(
            f"{cause} a {design.noun[0]}, so any correlation in the covariance would bias the "
            'estimates. Pass covariance="independence". The robust errors still allow for the '
            "correlation."
        )
    return design, wanted


def _refuse_constant_response(design: Design) -> None:
    """Its correlation of 1 suits no covariance that estimates one."""
    clusters, one = design.rows.clusters, design.noun[0]
    if clusters.follows.sum() >= 10 and clusters.constant(design.rows.y[:, None])[0]:
        raise DataError(
            f"The response {design.response!r} never changes within a {one}. If it was measured "
            f"once, keep one row for each {one}. If every row was measured, pass "
            'covariance="independence", whose robust errors allow for that.'
        )


def _examined(covariance: Covariance, design: Design) -> list[Note]:
    """Check the covariance against the visits. Single rows leave only a variance to estimate."""
    structure = bind(covariance, design)
    inner = structure.inner
    if (
        design.schedule.largest == 1
        and inner.free[~inner.is_variance & (inner.kinds != "ratio")].any()
    ):
        raise DataError(
            f"Every cluster has one row, so {covariance} has no correlation to estimate. If "
            f"{design.cluster!r} numbers the rows, pass the subjects' column as cluster=. If each "
            'subject has one row, pass covariance="independence".'
        )
    return structure.examine(design.rows)
