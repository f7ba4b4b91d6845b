"""Searches that improve a placement, and the quick model of detection that guides them."""
