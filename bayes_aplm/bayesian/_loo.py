"""Leave-one-cluster-out cross-validation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError, ConvergenceWarning
from bayes_aplm.results._report import Reported, Section, Summary, render
from bayes_aplm.storage._refusal import not_saved


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Reported):
    """What `Posterior.loo` returns: the expected log predictive density of a new cluster."""

    elpd: float
    se: float
    p: float
    """The effective number of parameters."""
    pointwise: pd.Series
    """Each cluster's term of `elpd`."""
    pareto_k: pd.Series
    unreliable: list[Any]
    """The clusters whose Pareto k is too high for their term to be trusted."""
    response: str = ""
    """What `elpd` is the log density of, such as `log(y)`. Only like can be compared with like."""
    untransformed: str = ""
    """The column whose density `jacobian=True` would give instead, if that differs."""

    def summary(self) -> Summary:
        """The totals, and the unreliable clusters."""
        lines = [
            f"elpd {self.elpd:.1f} (standard error {self.se:.1f}); effective parameters "
            f"{self.p:.1f}."
        ]
        scale = f"It is the log density of {self.response}, and compares only with others of that."
        if self.untransformed:
            scale += f" loo(jacobian=True) gives that of {self.untransformed} itself."
        lines.append(scale)
        lines.append(f"Unreliable clusters: {listing(self.unreliable, 10) or 'none'}.")
        return render(
            [Section(f"Leave one cluster out, {len(self.pointwise):,} clusters", None, lines)]
        )


def _scale(design: Design, jacobian: bool) -> tuple[Floats | float, str, str]:
    """What is added to each unit's term, and the `response` and `untransformed` of a `Loo`."""
    own = design.rows.jacobian
    if not jacobian or design.encoder.terms.response.is_column:
        return 0.0, design.response, own.column if own else ""
    if design.family.discrete:
        raise APLMError(
            f"{design.response} is discrete, so it has probabilities, which no Jacobian changes. "
            "Leave out jacobian."
        )
    if own is None:
        raise not_saved("the response before its transform")
    return design.rows.grouping.units.sums(own.logarithms(design.response)), own.column, ""


def leave_one_cluster_out(trace: Any, design: Design, draws: int, jacobian: bool) -> Loo:
    """Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""
    from bayes_aplm.bayesian._arviz import importance_loo

    labels = design.rows.grouping.units.labels.set_names(design.unit_columns)
    shift, *names = _scale(design, jacobian)
    pointwise, shapes, penalty = importance_loo(trace)
    pointwise = pointwise + shift
    limit = min(1 - 1 / math.log10(draws), 0.7)
    unreliable = labels[~(shapes <= limit)].tolist()
    if unreliable:
        finding = (
            f"loo is unreliable for {len(unreliable)} cluster(s), whose Pareto k exceeds "
            f"{limit:.2g}"
        )
        named = f"{finding}: {listing(unreliable)}."
        remedy = "They are influential: sample again without each to check it."
        announce([Note("unreliable_loo", f"{finding}.", remedy, ConvergenceWarning, named=named)])
    se = float(np.sqrt(len(pointwise) * pointwise.var()))
    series = pd.Series(pointwise, labels, name="elpd"), pd.Series(shapes, labels, name="pareto_k")
    return Loo(float(pointwise.sum()), se, penalty, *series, unreliable, *names)
