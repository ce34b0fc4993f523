"""The workflow's steps. Each takes paths and settings, and knows nothing of Snakemake."""
