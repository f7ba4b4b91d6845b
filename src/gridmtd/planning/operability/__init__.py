"""Keeping a move within what the dispatch allows, in every period of load."""
