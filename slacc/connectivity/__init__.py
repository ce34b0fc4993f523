"""Connectivity matrices: their edge vectors, their representations, and parcellation."""
