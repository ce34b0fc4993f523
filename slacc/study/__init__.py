"""From a subjects table to a checked study. `reading` holds the whole path."""
