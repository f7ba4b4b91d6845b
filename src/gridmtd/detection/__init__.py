"""What shows in noise: detectors, their rates, and the assessment of a move."""
