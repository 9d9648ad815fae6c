"""The models with nothing integrated out: for `to_pymc`, and for NUTS under a link."""
