"""Draw the figures, and build the HTML report."""
