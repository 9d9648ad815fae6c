"""Plots of several results at once. A single result draws itself with its `plot` method."""

from bayes_aplm.plots._results import coefficients, curves

__all__ = ["coefficients", "curves"]
