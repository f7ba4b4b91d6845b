"""Which lines get a device: the sites, the budget, the cheapest cores, and the buses to cover."""
