"""From a subjects table to a checked study. Start at `interface.read_study`."""
