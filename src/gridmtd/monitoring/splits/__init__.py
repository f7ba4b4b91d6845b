"""Buses that split at a coupler which the grid's file lacks: finding and following them."""
