"""The parts of a summary that a fit and a posterior share."""

import pandas as pd

from bayes_aplm.results._effects import effect_section
from bayes_aplm.results._report import Section
from bayes_aplm.results._result import Result


def describe_data(result: Result) -> list[str]:
    design = result._design
    time = "" if design.time is None else f", ordered by {design.time}"
    return [
        design.formula,
        f"{design.n_rows:,} rows in {design.n_clusters:,} clusters of "
        f"{design.cluster_label}{time}.",
    ]


def describe_kept(result: Result) -> str:
    exempt = [block for block in result._blocks if block.term and not block.open]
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
    table, brief = result.selection, result._wide
    if not result._scope.whole or table["kept"].all():
        return Section("Terms")
    rest = f"The other {(~table['selected']).sum():,} terms are not selected."
    return Section("Terms", table[table["selected"] | (not brief)], [rest] * brief)


def own_effects_section(result: Result, level: float, heading: str) -> Section:
    """The effects, unless they would only repeat the coefficients."""

    def table() -> pd.DataFrame:
        found = result.effects(level=level).set_index(["variable", "contrast"])
        return found.drop(columns="df", errors="ignore")

    simple = all(
        len(term.variables) == 1 and term.variables[0].is_column for term in result._design.terms
    )
    if simple and not result._design.modifiers and not result._wide:
        return Section(heading)
    key = "A factor's effects are differences of adjusted means; a number's is its average slope."
    return effect_section(heading, table, key)


def covariance_section(result: Result, table: pd.DataFrame) -> Section:
    design, fixed = result._design, ", ".join(result._covariance._fixed())
    schedule, part = design.schedule, "noise" if result._structure.scales_noise else "whole error"
    lines = [f"Chosen automatically: {design.covariance_choice}"] * bool(design.covariance_choice)
    lines += [f"Held fixed: {fixed}."] * bool(fixed)
    if schedule.weights:
        lines.append(f"The variance of a row's {part} is divided by its {schedule.weights}.")
    if schedule.variance_by:
        lines.append(
            f"sd_ratio is the standard deviation of the {part} at a level of "
            f"{schedule.variance_by}, over that at {schedule.levels[0]}."
        )
    return Section(f"Covariance: {type(result._covariance).__name__}", table, lines)
