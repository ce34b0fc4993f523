"""R-style formulas. They are interpreted here and never executed as Python."""
