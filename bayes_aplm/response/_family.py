"""How a response depends on its linear predictor η = Dc: g(E y) = centre + scale·η + offset.

The centre and the scale standardise the response, so that the engines' arithmetic has no units.
Under estimating equations the scale is 1. With trials, y is the share of successes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayes_aplm.core._types import Bools, Floats, Tensor
from bayes_aplm.errors import APLMError
from bayes_aplm.response._links import IDENTITY, LOG, Link


class Fault(NamedTuple):
    """Rows whose response a family cannot describe: what is wrong with it, and the remedy."""

    rows: Bools
    what: str
    remedy: str


def learnt(default: Any) -> Any:
    """A field that a model fills in from its data, and that users neither pass nor see."""
    return field(default=default, kw_only=True, repr=False)


@dataclass(frozen=True)
class Family(ABC):
    """Base of the families. A `predictor` is η + offset/scale.

    A subclass needs a `name`, a `variance` and a `deviance`, which serve the fit and the
    quasi-posterior. With the three laws it serves the generative model too.
    """

    _centre: float = learnt(0.0)
    _scale: float = learnt(1.0)
    _firth: bool = learnt(False)
    _skewed: bool = learnt(False)
    name: ClassVar[str]
    reweighted: ClassVar[bool] = True
    """Whether the variance follows the mean, so that a fit solves estimating equations."""
    has_likelihood: ClassVar[bool] = False
    """Whether the working model is the law of the data, and so of a single subject's course."""
    discrete: ClassVar[bool] = False
    """Whether the response counts events, so that its nominal scale is 1 and it may separate."""
    is_share: ClassVar[bool] = False
    """Whether the mean is a probability, of an event or of a success among trials."""
    dispersed: ClassVar[bool] = False
    """Whether its laws have a dispersion."""
    ratio: ClassVar[tuple[str, str]] = "ratio of means", "Ratios of means"
    """What a report calls one ratio of its means, and several."""
    if_overdispersed: ClassVar[str] = ""
    if_underdispersed: ClassVar[str] = ""
    """The names of the families to advise when the variance grows faster, or more slowly."""

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """v(μ) of one trial, the unit of the covariance structure's variances."""

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats) -> Floats:
        """The deviance of one trial: 2∫(y − t)/v(t) dt from μ to y."""

    @property
    def link_function(self) -> Link:
        """The link g."""
        return LOG

    def faults(self, y: Floats, trials: Floats | None) -> Iterator[Fault]:
        """The checks of the response's values, as the data give them."""
        yield from ()

    @property
    def trials_column(self) -> str:
        """The column that holds the trials; empty if there are none."""
        return ""

    def counting(self, event: str, trials: str) -> Self:
        """The same family, told which value is the event, or which column holds the trials."""
        return self

    def describe(self, response: str) -> str:
        """A sentence on the family, for a summary."""
        return f"The {self.name} family, {self.link_function.name} link."

    def mean_label(self, response: str) -> str:
        """What an axis calls the mean."""
        return response

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """SciPy's distribution of y·trials, for simulating."""
        raise self._lacks_law()

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        """The log-density of y·trials. `xp` is `NUMPY` or `pytensor.tensor`."""
        raise self._lacks_law()

    def pymc_law(self, pm: Any, mean: Tensor, trials: Any, dispersion: Any) -> tuple[Any, ...]:
        """PyMC's class for the distribution of y·trials, and then its parameters."""
        raise self._lacks_law()

    def conditional_mean(self, predictor: Tensor, b: Tensor, v: Tensor, xp: Any) -> Tensor:
        """E(y | b), whose average over a latent b ~ N(0, v) is μ. A log link has μ·exp(b − v/2)."""
        if self.link_function is not LOG:
            raise self._lacks_law()
        return xp.exp(xp.clip(self.centre + predictor + b - v / 2, -300, 300))

    @property
    def given(self) -> dict[str, float]:
        """The parameters of the variance function that the user has fixed."""
        return {}

    @property
    def learns_variance(self) -> bool:
        """Whether `refitted` learns something about the variance from the data."""
        return False

    def refitted(self, y: Floats, means: Floats) -> tuple[Self, bool]:
        """The family with what it learns at these means, and whether that has settled."""
        return self, True

    @property
    def simulated_dispersion(self) -> float:
        """The dispersion of `datasets.simulate`."""
        return 0.25

    @property
    def centre(self) -> float:
        return self._centre

    @property
    def scale(self) -> float:
        return self._scale

    @property
    def reduces_bias(self) -> bool:
        """Whether the estimating equations have Firth's adjustment."""
        return self._firth

    @property
    def skewed(self) -> bool:
        """Whether a large response raises its own fitted variance so far that CR2 is too small."""
        return self._skewed

    @property
    def additive(self) -> bool:
        """Whether the mean itself is additive, so that columns may be averaged before it is."""
        return self.link_function is IDENTITY

    @property
    def limits(self) -> Floats:
        """The predictors beyond which the weights of a fit would underflow."""
        return np.subtract(self.link_function.limits, self.centre)

    def standardised(self, centre: float, scale: float = 1.0) -> Self:
        """The same family with this centre and scale."""
        return replace(self, _centre=centre, _scale=scale)

    def with_firth(self) -> Self:
        """The same family with Firth's adjustment, if it has estimating equations."""
        return replace(self, _firth=self.reweighted)

    def mean(self, predictor: Tensor) -> Tensor:
        """μ."""
        return self.link_function.inverse(self._linked(predictor))

    def slope(self, predictor: Tensor) -> Tensor:
        """dμ/dη."""
        slope = self.link_function.slope(self._linked(predictor))
        return slope if self.scale == 1 else self.scale * slope

    def bend(self, predictor: Tensor) -> Tensor:
        """μ''/μ'."""
        return self.scale * self.link_function.bend(self._linked(predictor))

    def pearson(self, y: Tensor, mean: Tensor) -> Tensor:
        """(y − μ)/√v(μ)."""
        return (y - mean) / self.variance(mean) ** 0.5

    def response(self, mean: Tensor, pearson: Tensor) -> Tensor:
        """The y that has this Pearson residual."""
        return mean + pearson * self.variance(mean) ** 0.5

    def log_density(self, squares: Tensor, log_det: Tensor, rows: Tensor) -> Tensor:
        """The normal log-density of `rows` Pearson residuals r, from r'V⁻¹r and log|V|.

        For a Gaussian response it is the likelihood in the data's units.
        """
        return -(squares + log_det + rows * math.log(math.tau * self.scale**2)) / 2

    def _linked(self, predictor: Tensor) -> Tensor:
        """g(μ). A posterior's averages spend their time here, so a scale of 1 is passed over."""
        return self.centre + (predictor if self.scale == 1 else self.scale * predictor)

    def _lacks_law(self) -> APLMError:
        return APLMError(
            f"The {self.name} family has no law for the data, which simulating and the generative "
            "model need. Use fit or sample, with no options."
        )
