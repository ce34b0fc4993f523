"""Connectivity matrices: their edge vectors, their linear algebra, and parcellation."""
