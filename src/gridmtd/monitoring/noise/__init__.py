"""Noise as it is: heavy tails, correlation in time, and readings that lag."""
