"""What the commands and the workflow share: a fit to a study, and its output folder."""
