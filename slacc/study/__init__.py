"""Read a subjects table and its files into a checked study. Start at `study.read_study`."""
