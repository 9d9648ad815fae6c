"""Slow, dense transcriptions of the formulas. They share no code with the package."""

from types import SimpleNamespace

import numpy as np
from numpy.linalg import inv
from scipy.interpolate import BSpline


def covariance_matrix(name, p, data):
    """V for all rows of `data`, in its order, from the named parameters `p`.

    The rows are weighted by a column `w`, and have variances by a column `g`, if there are such.
    """
    time, ids = data["time"].to_numpy(), data["id"].to_numpy()
    visit = data.groupby("id")["time"].rank(method="dense").to_numpy()
    lag, eye = np.abs(time[:, None] - time), np.eye(len(data))
    ratios = [p.get(f"sd_ratio[{level}]", 1) for level in data.get("g", [0] * len(data))]
    scales = np.array(ratios) / np.sqrt(np.asarray(data.get("w", 1)))
    if name in ("rsm", "slopes"):
        eye, scales = eye * scales**2, np.ones(len(data))
    if name == "slopes":
        between = p["rho"] * np.sqrt(p["intercept"] * p["slope"])
        z = np.c_[np.ones(len(time)), time]
        within = p["noise"] * eye + z @ [[p["intercept"], between], [between, p["slope"]]] @ z.T
    elif name == "independence":
        within = p["variance"] * eye
    elif name == "exchangeable":
        within = p["variance"] * (p["rho"] + (1 - p["rho"]) * eye)
    elif name == "ar1":
        within = p["variance"] * p["rho"] ** np.abs(visit[:, None] - visit)
    elif name == "car1":
        within = p["variance"] * np.exp(-p["decay"] * lag)
    elif name == "rsm":
        within = p["noise"] * eye + p["intercept"] + p["serial"] * np.exp(-p["decay"] * lag)
    else:
        times, slot = np.unique(time, return_inverse=True)
        sd = np.sqrt([p[f"variance[{t:g}]"] for t in times])
        rho = [
            [1 if s == t else p[f"rho[{min(s, t):g},{max(s, t):g}]"] for s in times] for t in times
        ]
        within = (np.outer(sd, sd) * rho)[np.ix_(slot, slot)]
    return within * np.outer(scales, scales) * (ids[:, None] == ids)


def spline_basis(z, knots=4, at=None):
    """Cubic B-splines on equally spaced interior knots, centred over `z`, less the first."""
    sequence = np.r_[[z.min()] * 3, np.linspace(z.min(), z.max(), knots + 2), [z.max()] * 3]
    means = BSpline.design_matrix(z, sequence, 3).toarray().mean(axis=0)
    return (BSpline.design_matrix(z if at is None else at, sequence, 3).toarray() - means)[:, 1:]


DERIVATIVES = {
    "scad": lambda b, lam: np.where(b <= lam, lam, np.maximum(3.7 * lam - b, 0) / 2.7),
    "hard": lambda b, lam: 2 * np.maximum(lam - b, 0),
    "mcp": lambda b, lam: np.maximum(lam - b / 3, 0),
    "lasso": lambda b, lam: lam + 0 * b,
}


def paper_estimator(y, x, b, v, ids, lam, penalty, sigma2):
    """Sections 2 and 4 of the paper. The first column of `x` is the intercept."""
    n, w = len(y), inv(v)
    projection = b @ inv(b.T @ w @ b) @ b.T @ w
    x_hat, y_hat = x - projection @ x, y - projection @ y
    q = x_hat.T @ w @ x_hat
    score = x_hat.T @ w @ y_hat
    beta, se = inv(q) @ score, np.sqrt(np.diag(inv(q)))
    lams = lam * np.r_[0, se[1:]]
    for _ in range(100_000):
        on = (lams == 0) | (np.abs(beta) >= 0.01 * se)
        sigma = np.diag(DERIVATIVES[penalty](np.abs(beta), lams) / (1e-6 + np.abs(beta)))
        bread = inv((q + n * sigma)[np.ix_(on, on)])
        previous, beta = beta, np.zeros(len(beta))
        beta[on] = bread @ score[on]
        if np.abs(beta - previous).max() < 1e-12:
            break
    gamma = inv(b.T @ w @ b) @ b.T @ w @ (y - x @ beta)
    r = y - x @ beta - b @ gamma
    meat = 0
    for i in np.unique(ids):
        at = ids == i
        term = x_hat[at][:, on].T @ inv(v[np.ix_(at, at)]) @ r[at]
        meat = meat + np.outer(term, term)
    e = np.trace(bread @ q[np.ix_(on, on)])
    misfit = np.log(r @ inv(v / sigma2) @ r / n)
    return SimpleNamespace(
        beta=beta,
        gamma=gamma,
        on=on,
        robust=np.sqrt(np.diag(bread @ meat @ bread)),
        model=np.sqrt(np.diag(bread @ q[np.ix_(on, on)] @ bread)),
        e=e,
        bic=misfit + np.log(n) / n * e,
        count_bic=misfit + np.log(n) / n * on.sum(),
    )


def gls(y, d, v):
    """Coefficients, their covariance, and −2 log restricted likelihood less its constant."""
    w = inv(v)
    covariance = inv(d.T @ w @ d)
    coefficients = covariance @ d.T @ w @ y
    r = y - d @ coefficients
    deviance = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1] + r @ w @ r
    return coefficients, covariance, deviance


def matrices(data, terms=("x1", "x2", "x3", "x4"), knots=4):
    """y, X with its intercept, and B for s(z1)."""
    x = np.column_stack([np.ones(len(data)), data[list(terms)]])
    return data["y"].to_numpy(), x, spline_basis(data["z1"].to_numpy(), knots)


class Corrected:
    """CR2 for least squares on whitened rows (Pustejovsky and Tipton 2018)."""

    def __init__(self, y, d, ids):
        self.d, self.model = d, inv(d.T @ d)
        self.maker, self.rows = np.eye(len(y)) - d @ self.model @ d.T, []
        for i in np.unique(ids):
            at = np.flatnonzero(ids == i)
            values, vectors = np.linalg.eigh(self.maker[np.ix_(at, at)])
            adjust = (vectors / np.sqrt(values)) @ vectors.T
            self.rows.append(self.model @ d[at].T @ adjust @ self.maker[at])
        self.robust = sum(np.outer(p @ y, p @ y) for p in self.rows)

    def freedom(self, contrasts):
        """Their equation 13: the Wishart degrees of freedom that match the total variance."""
        d, p = len(contrasts), np.array([contrasts @ p for p in self.rows])
        p = inv(np.linalg.cholesky(np.einsum("isn,itn->st", p, p))) @ p
        cross = np.einsum("isn,jtn->ijst", p, p)
        total = np.einsum("ijst,ijts", cross, cross) + np.einsum("ijss,ijtt", cross, cross)
        return d * (d + 1) / total
