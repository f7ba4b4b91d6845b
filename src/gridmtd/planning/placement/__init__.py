"""Which lines get a device: the least dimension, the budget, and the buses to cover."""
