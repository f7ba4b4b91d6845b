"""Users' readings: whether they were tampered with, and where."""
