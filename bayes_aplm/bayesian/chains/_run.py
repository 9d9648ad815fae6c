"""The settings that both samplers take."""

from dataclasses import dataclass, replace

from bayes_aplm.covariance._base import Covariance

LONGER = 4
"""How many times as long a second run is, after the first has failed its diagnostics."""


@dataclass(frozen=True)
class Run:
    """The arguments of `sample` that leave the posterior as it is."""

    sampler: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    progress: bool

    def under(self, covariance: Covariance) -> "Run":
        """On one core under a user's covariance, whose threads would queue for the interpreter."""
        return replace(self, cores=1) if covariance._is_code else self

    @property
    def threads(self) -> int:
        from joblib import cpu_count  # a fit has no need of it

        return min(self.cores or cpu_count(), self.chains)
