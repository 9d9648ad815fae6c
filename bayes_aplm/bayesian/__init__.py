"""The Bayesian counterpart in PyMC. Private; see `APLM.sample` and `APLM.to_pymc`."""
