"""A language model as the judge of an objective: what it is asked, how its verdict is read, and the calls."""
