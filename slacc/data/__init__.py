"""Studies on disk: finding, reading and writing them."""
