"""Choose the number of patterns, find those that replicate, and test patterns and edges."""
