"""Forests, exact rank and sparse factorisation. Nothing here knows of power."""
