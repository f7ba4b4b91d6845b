"""A verdict on each snapshot, as `check` gives it."""
