"""The checks of `assumptions()`, one to a file. `_table.py` runs them."""
