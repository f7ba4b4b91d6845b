"""Parameter estimation: the errors in branch data and meters that a history shows."""
