"""Measure how much of the site effect a method removes, and how much biology it keeps."""
