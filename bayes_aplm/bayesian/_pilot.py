"""Where the likelihood of a posterior under a link is linearised.

The full model overfits, so a normal approximation at its estimate has too little information.
Short pilot chains find where the posterior lies instead. Each row then gets its mean information
and its mean score over their draws, as in Gaussian variational inference (Opper and Archambeau
2009), and the next chain runs on that approximation.
"""

from dataclasses import replace

import numpy as np

from bayes_aplm.bayesian._coding import Coding, decoded, recoded
from bayes_aplm.bayesian._full_fit import FullFit
from bayes_aplm.bayesian._hierarchy import Priors
from bayes_aplm.bayesian.gibbs._leapfrog import HeldTheta
from bayes_aplm.bayesian.gibbs._sampler import run_chain
from bayes_aplm.core._types import Floats
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.priors import Horseshoe
from bayes_aplm.working._model import WorkingModel

_ROUNDS, _TUNE, _DRAWS = 4, 50, 100
_MOST_CELLS = 250_000
"""Of draws by rows, in one round. Many rows leave so narrow a posterior that few draws serve."""


def pilot_draws(model: WorkingModel, blocks: Blocks, priors: Priors, start: FullFit) -> Floats:
    """Draws of the coefficients (S, width), with the covariance of `start`.

    They are not calibrated: widened draws can go where the likelihood is nothing like a normal one.
    The first round only moves away from the start. The later ones are pooled, which damps them.
    A prior that the Gibbs sampler cannot use is replaced by the horseshoe.
    """
    if not priors.linear._proposes:
        priors = replace(priors, linear=Horseshoe())
    _, regression, theta, _ = start.solved[0]
    near = replace(model, linearisation=start.linearisation)
    coding = Coding.of(near, blocks, priors, model.structure)
    rng = np.random.default_rng(0)  # so that the approximation is the same under every seed
    step, rounds = -(-_DRAWS // max(_MOST_CELLS // len(model.y), 10)), list[Floats]()
    for number in range(_ROUNDS):
        if number:
            near = near.around(np.vstack(rounds[1:] or rounds))
        white = near.whiten(theta, recoded(near.matrix, coding.recoding))
        walk = HeldTheta(theta, white.T @ white / regression.underdispersion(theta))
        coded = run_chain(coding.hierarchy, walk, _TUNE, _DRAWS, rng)[2]
        rounds.append(decoded(coded[::step], coding.recoding))
    return np.vstack(rounds[1:])
