"""The Python side of the Snakemake workflow: its config, its plan and the steps of its rules.

A step is a function that takes paths and settings, and knows nothing of Snakemake.
"""
