"""The penalised spline estimator of Ma, Song and Wang (2013). Private; see `APLM.fit`."""
