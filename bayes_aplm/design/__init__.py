"""A DataFrame and a formula become arrays, once, for both engines. Private."""
