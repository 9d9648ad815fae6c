"""Comparing the engines, on one data set and over repeated samples. Private; see `compare`."""
