"""Sequences of secret moves for the installed devices."""
