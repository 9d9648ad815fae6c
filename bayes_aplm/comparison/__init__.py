"""A fit against a posterior on one data set. Private; see `compare`."""
