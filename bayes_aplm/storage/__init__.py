"""Writing, reading and migrating saved results. Private; see `save` and `load`."""
