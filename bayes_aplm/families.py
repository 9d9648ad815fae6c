"""The kinds of response. Pass one, or its name, as `family=`.

Every model is marginal: the link of the population's mean is additive in the terms.
"""

from bayes_aplm.response._families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from bayes_aplm.response._family import Family

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "NegativeBinomial", "Poisson"]

_REGISTRY: dict[str, type[Family]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma)
}
