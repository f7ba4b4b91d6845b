"""Figures and HTML pages, and the sentences that they share with the command."""
