"""The harmonization methods, which remove the site effects from the modelled values."""
