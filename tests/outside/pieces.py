"""Built-in methods written again, and new ones, with public names alone."""

import numpy as np

import bayes_aplm as ba


class OwnMCP(ba.penalties.Penalty):
    def __init__(self, gamma=3.0):
        self.gamma = gamma

    def derivative(self, beta, lam):
        return np.maximum(lam - np.abs(beta) / self.gamma, 0)


class Log(ba.penalties.Penalty):
    """Its shape changes with λ."""

    def derivative(self, beta, lam):
        return lam / (1 + 5 * np.abs(beta))


class OwnHorseshoe(ba.priors.Prior):
    def __init__(self, rows):
        self.rows = rows

    def scales(self, terms):
        import pymc as pm

        free = pm.HalfCauchy("tau", 1 / 3 / self.rows**0.5) * pm.HalfCauchy("local", 1, shape=terms)
        slab = pm.InverseGamma("slab", 2, 8)
        return pm.math.sqrt(slab * free**2 / (slab + free**2))


def exponential(times, xp, decay):
    return xp.exp(-decay * np.abs(times[:, None] - times[None, :]))


def with_noise(times, xp, decay, share):
    """Its identity matrix does not broadcast, so it is called once for each subject."""
    return share * xp.eye(len(times)) + (1 - share) * exponential(times, xp, decay)


def car1(start=1.0):
    return ba.covariance.Custom(exponential, {"decay": (0, start, np.inf)})
