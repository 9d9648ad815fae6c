"""Fit, sample and compare on simulated data. It needs no network."""

import bayes_aplm as ba

data = ba.datasets.simulate(n_clusters=100, seed=1, signal=0.2)
model = ba.APLM("y ~ . + s(z1) + s(z2)", data, cluster="id", time="time")
print(ba.compare(model.fit(), model.sample(seed=1)))
