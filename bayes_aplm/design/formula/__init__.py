"""Reading a formula, and coding its terms as columns."""
