"""The weighted Gaussian regression that both engines work on: its fit, sandwich and checks."""
