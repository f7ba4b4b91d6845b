"""Studies that repeat an analysis many times: Monte Carlo trials, outages and prices."""
