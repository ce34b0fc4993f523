"""Checks that warn of inputs which would give a plausible but wrong result."""
