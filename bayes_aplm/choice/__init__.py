"""What the data choose for both engines: the covariance, the bases and the variance function."""
