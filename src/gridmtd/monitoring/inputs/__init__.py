"""What is done to the readings before any estimate: sums, and checks of units and signs."""
