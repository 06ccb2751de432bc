"""Says before any training whether the rewards are any good, and what the run will cost."""
