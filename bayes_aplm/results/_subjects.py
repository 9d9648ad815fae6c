"""Each subject's predicted intercept and slope."""

from itertools import product

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._nested import Nested
from bayes_aplm.design.table._subjects import key_columns
from bayes_aplm.errors import APLMError
from bayes_aplm.working._model import WorkingModel


def random_effects(tables: list[WorkingModel], theta: Floats, coefficients: Floats) -> pd.DataFrame:
    """The mean and deviation of each effect b given the data, mixed over the tables, and over the
    rows of θ and c.

    With k = Cov(ε, b) and LL' = V, the mean is (L⁻¹k)'L⁻¹r and the variance Var(b) − |L⁻¹k|².
    """
    design = tables[0].design
    if not design.family.has_likelihood:
        raise APLMError(
            f"Under the {design.family.name} family the model is marginal, and gives subjects no "
            "effects of their own. The model that to_pymc returns has them, as 'latent'."
        )
    if design.absorbs_subjects:
        raise APLMError(
            "With fixed_effects, the subjects' levels are not random. predict has them."
        )
    moments, names = np.zeros(1), list[str]()
    for model, (own, c) in product(tables, zip(theta, coefficients, strict=True)):
        names, mean, variance = _given(model, own, model.residuals(c))
        moments = moments + np.array([mean, mean**2 + variance])
    mean, square = moments / (len(theta) * len(tables))
    deviation, columns = np.sqrt(np.maximum(square - mean**2, 0)), dict[str, Floats]()
    for k, name in enumerate(names):
        columns |= {name: mean[:, k], f"{name}_se": deviation[:, k]}
    index = design.rows.clusters.labels.set_names(key_columns(design.cluster))
    return pd.DataFrame(columns, index) * design.family.scale


def _given(model: WorkingModel, theta: Floats, errors: Floats) -> tuple[list[str], Floats, Floats]:
    """The effects' names, and their means and variances (subjects, ·).

    An outer unit's intercept is taken from the errors first, and its doubt is passed on.
    """
    structure, clusters = model.structure, model.grouping.clusters
    own, nested = theta[: len(structure.inner.parameters)], isinstance(structure, Nested)
    effects = structure.inner.subject_effects(own, clusters)
    if not (effects or nested):
        raise APLMError(
            "This covariance gives subjects no intercept of their own. 'slopes' and 'rsm' do, "
            "and so does 'exchangeable' with equal variances and a positive correlation. For "
            "a random intercept alone, use covariance.RandomSlopes(slope=0)."
        )
    links = [link for link, _ in effects.values()]
    columns = np.column_stack([errors, np.ones(len(errors)), *links])
    white = structure.inner.whiten(own, columns, clusters)[0]
    mean, of_ones = (clusters.sums(white[:, [k]] * white[:, 2:]) for k in (0, 1))
    variance = np.array([prior for _, prior in effects.values()]) - clusters.sums(white[:, 2:] ** 2)
    if not isinstance(structure, Nested):
        return list(effects), mean, variance
    unit = model.grouping.units.membership[clusters.starts[:-1]]
    level, doubt = structure.unit_effects(theta, errors[:, None], clusters)
    level, doubt = level[unit], doubt[unit, None]
    both = np.c_[mean - of_ones * level, level], np.c_[variance + of_ones**2 * doubt, doubt]
    return [*effects, "unit_intercept"], *both
