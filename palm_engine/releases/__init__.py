"""Numbered releases: keeping, comparing and promoting them, and cleaning up after them."""
