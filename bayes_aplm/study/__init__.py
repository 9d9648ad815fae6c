"""Simulation studies: methods scored over repeated samples. Private; see `run_study`."""
