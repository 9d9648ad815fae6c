"""A whole analysis of an invented trial. It needs no network."""

import bayes_aplm as ba

trial = ba.datasets.simulate_trial(seed=0)
formula = "score ~ baseline + site + sex + age + bmi + smoker + s(week, by=arm)"
print(ba.analyse(formula, trial, cluster="id", time="week", focus="arm", seed=1))
