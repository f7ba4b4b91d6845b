"""What can hide from a move, exactly: the stealthy space, its least dimension and its angles."""
