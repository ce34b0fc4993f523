"""The Python side of the Snakemake workflow: its config, its plan and the steps of its rules.

A step is a function that takes a `Job`. It reads the job's files, calls one task, and saves.
"""
