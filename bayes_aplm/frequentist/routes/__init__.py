"""The ways from a working model to a selection, and on to inference."""
