"""Each subject's predicted intercept and slope."""

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Floats
from bayes_aplm.design.table._subjects import key_columns
from bayes_aplm.errors import APLMError
from bayes_aplm.working._model import WorkingModel


def random_effects(model: WorkingModel, theta: Floats, coefficients: Floats) -> pd.DataFrame:
    """The mean and deviation of each effect b given the data, mixed over the rows of θ and c.

    With k = Cov(ε, b) and LL' = V, the mean is (L⁻¹k)'L⁻¹r and the variance Var(b) − |L⁻¹k|².
    """
    design, structure = model.design, model.structure
    if not design.family.linear:
        raise APLMError(
            f"Under the {design.family.name} family the model is marginal, and gives subjects no "
            "effects of their own. The model that to_pymc returns has them, as 'latent'."
        )
    clusters, moments = design.rows.clusters, np.zeros(1)
    for own, c in zip(theta, coefficients, strict=True):
        if not (effects := structure.subject_effects(own, clusters)):
            raise APLMError(
                "This covariance gives subjects no intercept of their own. 'slopes' and 'rsm' do, "
                "and so does 'exchangeable' with equal variances and a positive correlation. For "
                "a random intercept alone, use covariance.RandomSlopes(slope=0)."
            )
        links, variances = zip(*effects.values(), strict=True)
        white = model.whiten(own, np.column_stack([model.residuals(c), *links]))
        mean = clusters.sums(white[:, :1] * white[:, 1:])
        moments = moments + np.array([mean, mean**2 + variances - clusters.sums(white[:, 1:] ** 2)])
    mean, square = moments / len(theta)
    deviation, columns = np.sqrt(np.maximum(square - mean**2, 0)), dict[str, Floats]()
    for k, name in enumerate(effects):
        columns |= {name: mean[:, k], f"{name}_se": deviation[:, k]}
    index = clusters.labels.set_names(key_columns(design.cluster))
    return pd.DataFrame(columns, index) * design.family.scale
