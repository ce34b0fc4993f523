"""The ways to remove the site from the modelled values."""
