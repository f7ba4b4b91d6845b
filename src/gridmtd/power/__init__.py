"""Power flow, state estimation and dispatch."""
