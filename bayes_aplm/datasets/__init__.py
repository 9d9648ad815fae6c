"""Simulated data, and the CD4 counts of the paper."""

from bayes_aplm.datasets._cd4 import load_cd4
from bayes_aplm.datasets._simulate import Truth, simulate
from bayes_aplm.datasets._trial import simulate_trial

__all__ = ["Truth", "load_cd4", "simulate", "simulate_trial"]
