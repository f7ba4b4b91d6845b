"""State estimation for snapshots, each in its own network configuration."""
