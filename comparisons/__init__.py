"""Runnable studies and benchmarks. README.md in this folder lists them."""
