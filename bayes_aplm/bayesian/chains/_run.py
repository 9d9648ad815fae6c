"""The settings that both samplers take."""

from dataclasses import dataclass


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

    @property
    def threads(self) -> int:
        from joblib import cpu_count  # a fit has no need of it

        return min(self.cores or cpu_count(), self.chains)
