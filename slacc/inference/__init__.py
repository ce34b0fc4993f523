"""Which patterns replicate, how many there are, and what they are associated with."""
