"""Which patterns replicate, how many there are, and what they go with."""
