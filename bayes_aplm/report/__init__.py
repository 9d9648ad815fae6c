"""The report of `analyse`, in words that are made from the tables of a comparison."""
