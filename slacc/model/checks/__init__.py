"""Look for inputs that would give a plausible result which is wrong."""
