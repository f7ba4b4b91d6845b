"""Studies that repeat an analysis many times: Monte Carlo trials and outages."""
