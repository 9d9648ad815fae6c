from bayes_aplm import covariance, datasets, penalties, priors
from bayes_aplm.errors import *
from bayes_aplm.model import APLM
