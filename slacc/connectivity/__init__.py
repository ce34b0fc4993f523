"""Connectivity matrices: their edge vectors, representations and sources."""
