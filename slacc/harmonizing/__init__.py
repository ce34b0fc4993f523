"""What follows reading: a study's edges, its fit, and its harmonized matrices."""
