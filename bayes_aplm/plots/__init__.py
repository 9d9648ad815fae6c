"""Plots with options, and of several results at once. A result's `plot` has the defaults."""

from bayes_aplm.plots._effects import effects
from bayes_aplm.plots._means import means, trajectories
from bayes_aplm.plots._results import coefficients, curves

__all__ = ["coefficients", "curves", "effects", "means", "trajectories"]
