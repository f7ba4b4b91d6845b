"""Plan moving target defence for power grids."""
