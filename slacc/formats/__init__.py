"""Files in and out: a module for each format. `registry` chooses among the readers."""
