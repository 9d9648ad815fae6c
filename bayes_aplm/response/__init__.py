"""Links and families: how a response depends on its linear predictor."""
