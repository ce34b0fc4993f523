"""Real and synthetic studies: ABIDE, and the simulations."""
