"""A test of the false flow on every branch, which keeps the promise of the bound."""
