"""The priors of the smooths and of the covariance parameters."""

from dataclasses import dataclass
from typing import Any

from scipy import special

from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.errors import APLMError
from bayes_aplm.priors._linear import _gate, _require_positive
from bayes_aplm.storage._tags import stored


@stored("prior.smooth")
@dataclass(frozen=True)
class SmoothPrior:
    """The prior of each P-spline: a straight line plus a penalised part.

    The line's slope is N(0, line_scale²). The penalised part's root mean square over the data has
    a half Student t(`df`) scale with spread `scale`.

    Under spike-and-slab each part is switched on or off instead, with slab scale `scale`. Then
    `nonlinear` and `linear` are the prior probabilities of those classes, given any margins; the
    rest is "absent". If you pass no `SmoothPrior` under `select="terms"`, each of the two has half
    of a plain covariate's probability.
    """

    scale: float = 1.0
    df: float = 4.0
    line_scale: float = 2.5
    nonlinear: float = 1 / 3
    linear: float = 1 / 3

    def __post_init__(self) -> None:
        _require_positive(self, "scale", "df", "line_scale", "nonlinear", "linear")
        if self.nonlinear + self.linear >= 1:
            raise APLMError("SmoothPrior's nonlinear and linear must add up to less than 1.")

    def _scales(self, pm: Any, lines: int, curves: int, gated: bool) -> list[Tensor]:
        """The scales of that many lines, then of that many penalised parts."""
        if gated:
            return [
                _gate(pm.Normal(f"{part}_activation", shape=size), self.scale, threshold, pm.math)
                for part, size, threshold in zip(
                    ("line", "curve"), (lines, curves), self._thresholds(), strict=True
                )
                if size
            ]
        parts = [self.line_scale * pm.math.ones((lines,))] if lines else []
        if curves:
            parts.append(pm.HalfStudentT("curve_scale", self.df, self.scale, shape=curves))
        return parts

    def _switched(self, normals: Floats, thresholds: Floats) -> Floats:
        """Under spike-and-slab, the parts' scales from standard normals and their `_thresholds`."""
        return _gate(normals, self.scale, thresholds)

    def _curved(self, normals: Floats) -> Floats:
        """Otherwise, the penalised parts' scales."""
        return -self.scale * special.stdtrit(self.df, special.ndtr(-normals) / 2)

    def _probabilities(self) -> tuple[float, float]:
        """The probabilities that the line is switched on, and that the penalised part is."""
        return self.linear / (1 - self.nonlinear), self.nonlinear

    def _thresholds(self) -> Floats:
        """u₀ of the line and of the penalised part."""
        return -special.ndtri(self._probabilities())

    def _describe(self, select: bool) -> str:
        if select:
            return (
                f"non-linear with probability {self.nonlinear:.3g}, linear with {self.linear:.3g}, "
                f"else absent; slab scale {self.scale:g}"
            )
        return (
            f"slope normal with standard deviation {self.line_scale:g}; scale of the penalised "
            f"part half Student t({self.df:g}) with spread {self.scale:g}"
        )


@stored("prior.covariance")
@dataclass(frozen=True)
class CovariancePrior:
    """The prior of the covariance parameters that are not held fixed.

    The square root of each variance is half Student t(`df`) with spread `scale`. A correlation is
    Beta(`concentration`, `concentration`) over its valid range; an unstructured correlation matrix
    is LKJ(`concentration`). decay × the data's typical time lag is log-normal, with median `decay`
    and log standard deviation `decay_spread`. The log standard deviations of the levels of
    `variance_by` differ as independent normals with spread `ratio_spread` do. The smooth
    covariance's loadings are normal with spread `scale`/2. `Custom` states its own priors.
    """

    scale: float = 1.0
    df: float = 4.0
    concentration: float = 1.0
    decay: float = 1.0
    decay_spread: float = 1.0
    ratio_spread: float = 1.0

    def __post_init__(self) -> None:
        _require_positive(
            self, "scale", "df", "concentration", "decay", "decay_spread", "ratio_spread"
        )
