"""What the plots in the data's units draw: means over time, curves, and subjects' profiles."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import as_list, listing
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import MOST_VISITS, Predictors
from bayes_aplm.design.table._columns import in_user_units, read_points
from bayes_aplm.errors import APLMError
from bayes_aplm.working._model import WorkingModel

MOST_GROUPS = 8
_BINS = 10
_SUBJECTS = 12


def choose_axes(expansion: Expansion, selectable: Bools, along: Any, by: Any) -> list[str]:
    """The predictor to draw means along, then the factor to draw them by, if there is one."""
    design, predictors = expansion.design, Predictors(expansion.design)
    if along is None:
        smoothed = [name for s in design.smooths for name in predictors.reads[s.variable]]
        usable = [name for name in predictors.explanatory if not predictors.is_absorbed(name)]
        if not (known := [name for name in (design.time, *smoothed) if name in usable]):
            raise APLMError(
                "The formula has neither the time nor a smooth. Name a predictor, as in "
                'plots.means(result, along="dose").'
            )
        along = known[0]
    along = predictors.named(along)
    if by is not None:
        if (
            predictors.levels(by := predictors.named(by)) is None
            and len(np.unique(predictors.values(by))) > MOST_GROUPS
        ):
            raise APLMError(f"by needs a factor, and {by!r} is a number with many values.")
        return list(dict.fromkeys([along, by]))
    reads = [[n for v in term.variables for n in predictors.reads[v]] for term in expansion.terms]
    kept = [t.smooth is None and not selectable[t.columns].any() for t in expansion.terms]
    candidates = [names for names in reads[::-1] if along in names]
    candidates += [names for names, own in zip(reads, kept, strict=True) if own]
    for name in (name for names in candidates for name in names if name != along):
        most = MOST_GROUPS if predictors.levels(name) else 2
        if len(pd.unique(predictors.values(name))) <= most and not predictors.is_absorbed(name):
            return [along, name]
    return [along]


def observed_means(
    design: Design, names: list[str], limits: tuple[Any, Any] | None, per_exposure: bool
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The grid for the adjusted means, and the `observed` means by `along` and any `by`.

    A number with many values is cut at its deciles. One with few is its own grid, because an
    unpenalised spline can swing widely between values that it fits exactly.
    """
    predictors, grid, keys = Predictors(design), dict[str, Any](), dict[str, Any]()
    for name, role in zip(names, ("along", "by"), strict=False):
        values, levels = predictors.values(name), predictors.ordered_levels(name)
        if levels is not None or name != names[0]:
            grid[name] = levels or np.unique(values).tolist()
            keys[role] = pd.Categorical(np.asarray(values, dtype=object), grid[name])
            if limits and name == names[0]:
                first, last = map(grid[name].index, limits)
                grid[name] = grid[name][first : last + 1]
                keys[role] = keys[role].set_categories(grid[name])
            continue
        unit = design.encoder.units[name]
        low, high = read_points(name, limits, unit) if limits else (-np.inf, np.inf)
        places = pd.Series(values).where((low <= values) & (values <= high))
        drawn = np.unique(places.dropna())
        if len(np.unique(values)) > MOST_VISITS:
            drawn = np.linspace(drawn[0], drawn[-1], 50)
            bins = pd.qcut(places, _BINS, duplicates="drop")
            places = places.groupby(bins, observed=True).transform("mean")
        keys[role], grid[name] = in_user_units(places.to_numpy(), unit), in_user_units(drawn, unit)
    response = pd.Series(design.rows.y, name="observed", copy=True)
    by = [pd.Series(key, name=name) for name, key in keys.items()]
    groups = response.groupby(by, observed=True)
    trials = np.exp(design.rows.offsets) if per_exposure else design.rows.trials
    if per_exposure:
        response /= trials
    if trials is not None:
        weights = pd.Series(trials)
        response *= weights / weights.groupby(groups.ngroup()).transform("mean")
        groups = response.groupby(by, observed=True)
    return grid, groups.mean().reset_index()


def subject_profiles(
    model: WorkingModel, theta: Floats, coefficients: Floats, subjects: Iterable[Any] | None
) -> tuple[list[tuple[Any, pd.DataFrame]], bool]:
    """`time, observed, population, own` for each subject.

    `own` is the best linear predictor from all the subject's rows (True). A covariance without
    noise would only repeat the data, so there it is the forecast from the earlier rows (False).
    """
    design, structure, rows = model.design, model.structure, model.design.rows
    labels, errors = rows.clusters.labels, model.pearson(coefficients)
    means, roots = model.means(coefficients), np.sqrt(model.trials) * np.ones(len(errors))
    population, apart = means, errors
    if design.absorbs_subjects:  # the means hold their levels
        columns = model.expansion.columns(rows.x, rows.z, rows.offsets)
        population = design.family.mean(columns @ np.append(coefficients, 1))
        apart = rows.y - population
    if subjects is None:
        order = np.argsort(rows.clusters.averages(apart))
        chosen = order[np.unique(np.linspace(0, len(order) - 1, _SUBJECTS).round().astype(int))]
    else:
        wanted = as_list(subjects)
        chosen = labels.get_indexer(wanted)
        if absent := [name for name, k in zip(wanted, chosen, strict=True) if k < 0]:
            raise APLMError(f"The rows used have no {design.cluster_label} {listing(absent)}.")
        if not wanted:
            raise APLMError("subjects is empty. Name at least one.")
    own_structure = structure.inner if design.absorbs_subjects else structure
    smoothed, profiles = bool(structure.noise(theta[None]).any()), []
    for k in chosen:
        cluster, at = rows.clusters.take(np.array([k]))
        columns = np.column_stack([errors[at], np.eye(len(at))])
        white, diagonal = own_structure.whiten(theta, columns, cluster)
        if smoothed:
            left = structure.noises(theta[None], structure.points(cluster))[0] * (
                white[:, 0] @ white[:, 1:]
            )
        else:
            left = diagonal * white[:, 0]
        own = design.family.response(means[at], (errors[at] - left) / roots[at])
        if not design.family.additive:  # a linear predictor knows no bounds
            own = np.clip(own, 0, 1 if design.family.is_share else np.inf)
        table = {
            "time": in_user_units(cluster.time, design.time_unit),
            "observed": rows.y[at],
            "population": population[at],
            "own": own,
        }
        profiles.append((labels[k], pd.DataFrame(table)))
    return profiles, smoothed
