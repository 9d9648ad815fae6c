"""`analyse` on whole studies that are drawn at random, each with a known truth."""
