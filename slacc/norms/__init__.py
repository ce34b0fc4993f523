"""Norms of a reference of controls, and the deviations of single scans from them."""
