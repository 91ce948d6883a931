"""Seeds, and the random numbers that they stand for."""
