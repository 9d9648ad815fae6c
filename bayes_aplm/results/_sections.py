"""The parts of a summary that a fit and a posterior share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FEW_TO_SELECT
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.results._contrasts import effect_table
from bayes_aplm.results._effects import Compared, not_shown
from bayes_aplm.results._report import Section
from bayes_aplm.results._result import Result

_MOST_ROWS = 30


def describe_data(result: Result) -> list[str]:
    design = result._design
    time = "" if design.time is None else f", ordered by {design.time}"
    sizes = f"{design.n_rows:,} rows in {design.n_clusters:,} clusters"
    return [
        design.formula,
        f"{sizes} of {design.cluster_label}{design.nesting}{time}.",
        *describe_family(design),
        *describe_rows(design),
    ]


def describe_rows(design: Design) -> list[str]:
    """Sentences on any fixed effects, items, weights and imputed values."""
    lines = []
    if design.fixed_effects:
        lines.append(design.fixed_effects.describe(design.n_clusters, design.noun))
    if name := design.schedule.crossed_with:
        lines.append(
            f"The {design.schedule.items:,} values of {name} cross the {design.unit_noun}. Errors "
            "and selections allow for both."
        )
    if name := design.schedule.sampling:
        lines.append(
            f"Estimates and means are weighted by the sampling weights {name}, which are taken as "
            "known. Errors and selections rest on the sandwich."
        )
    if worth := design.schedule.worth:
        lines[-1] += f" The {design.n_units:,} {design.unit_noun} count for about {worth:,.0f}."
    if name := design.schedule.weights:
        lines.append(
            f"The weights {name} are precisions: a row's variance is inverse to its weight. Survey "
            "or dropout weights belong in sampling_weights=."
        )
    if design.imputation:
        lines.append(design.imputation.describe(design.n_rows))
    return lines


def describe_family(design: Design) -> list[str]:
    if not (family := design.family).reweighted:
        return []
    scale = f"Coefficients and curves are on the {family.link_function.scale} scale."
    return [f"{family.describe(design.response)} {scale}"]


def describe_kept(blocks: Blocks) -> str:
    exempt = [block for block in blocks if block.term and not block.open]
    whole = {block.term for block in exempt if block.part == "curve"}
    kept = [
        block.label
        if block.part == "linear" or block.term in whole
        else f"the line of {block.term}"
        for block in exempt
        if block.part != "curve"
    ]
    return f" Exempt from selection: {', '.join(kept)}." if kept else ""


def selection_section(result: Result) -> Section:
    table = result.selection.drop(columns="score")
    if not result._scope.whole or table["kept"].all():
        return Section("Terms")
    if not result._wide:
        return Section("Terms", table)
    rest = f"The other {(~table['selected']).sum():,} terms are not selected."
    return Section("Terms", table[table["selected"]], [rest])


def smooth_section(result: Result, table: pd.DataFrame, lines: Iterable[str] = ()) -> Section:
    labels = {curve.name: curve.label for curve in result._expansion.curves}
    return Section("Smooths", table.rename(index=labels), [*lines, *result._expansion.choices])


def calibration_section(result: Result, what: str) -> Section:
    """The section on the calibration. `what` says what its factors were used for."""
    if result._calibration is None or (table := result.calibration) is None:
        return Section("Calibration")
    lines = [
        f"The covariance is not trusted. {what} ratio is the robust standard error over the "
        "model-based one. factor adds an allowance for the degrees of freedom, and is at least 1."
    ]
    if np.any(result._calibration.doubt < 1):
        lines[0] += " For events, a ratio above 1 counts only as far as it is not noise."
    if not result._calibration.by_sandwich:
        table, lines = table.drop(columns=["ratio", "df"]), [what]
    if result._calibration.by_sandwich and (count := result._design.n_units) < FEW_TO_SELECT:
        who = result._design.unit_noun
        lines.append(f"With {count} {who} only strong effects can be selected. Read the intervals.")
    if len(table) > _MOST_ROWS:
        lines.append(f"These are the {_MOST_ROWS} largest of {len(table):,}; see calibration.")
        table = table.nlargest(_MOST_ROWS, "factor")
    return Section("Calibration", table, lines)


def own_effects_section(result: Result, level: float, heading: str) -> Section:
    """The effects, unless they would only repeat the coefficients."""
    simple = all(
        len(term.variables) == 1 and term.variables[0].is_column for term in result._design.terms
    )
    if simple and result._design.family.additive and not (result._design.modifiers or result._wide):
        return Section(heading)
    try:
        table, notes = result._effects(
            None, None, Compared(), result._population(None, None), level
        )
    except APLMError as error:
        return Section(heading, None, [not_shown("Not shown.", error)])
    table = effect_table(table).set_index(["variable", "contrast"])
    key = "A factor's effects are differences of adjusted means; a number's is its average slope."
    lines: list[str | Note] = [key, *notes] if len(table) else []
    return Section(heading, table.drop(columns="df", errors="ignore"), lines)


def covariance_section(result: Result, table: pd.DataFrame) -> Section:
    design, schedule, lines = result._design, result._design.schedule, []
    part = "noise" if result._model.structure.scales_noise else "whole error"
    if design.family.reweighted:
        lines.append("This is the working covariance of the Pearson residuals.")
    if result._unidentified:
        table = table[:0]
        lines.append(
            "Beside fixed effects its parameters are not identified, though the estimates are. "
            "plot('variogram') shows what the data say of it."
        )
    if schedule.nested_in and not design.absorbs_subjects:
        lines.append(f"unit_variance is that of a random intercept for each {schedule.nested_in}.")
    if design.covariance_choice:
        lines.append(f"Chosen automatically: {design.covariance_choice}")
    if fixed := result._covariance._fixed():
        lines.append(f"Held fixed: {', '.join(fixed)}.")
    if schedule.weights:
        lines.append(f"The variance of a row's {part} is divided by its {schedule.weights}.")
    if schedule.variance_by:
        lines.append(
            f"sd_ratio is the standard deviation of the {part} at a level of "
            f"{schedule.variance_by}, over that at {schedule.levels[0]}."
        )
    return Section(f"Covariance: {type(result._covariance).__name__}", table, lines)
