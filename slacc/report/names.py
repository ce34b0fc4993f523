"""How methods, representations and criteria are written for readers."""

METHODS = {
    "raw": "Raw",
    "combat": "ComBat",
    "slacc-paper": "SLACC paper",
    "slacc-pooled": "SLACC pooled",
}
REPRESENTATIONS = {"fisher-z": "Fisher z", "matrix-log": "Matrix logarithm", "as-given": "As given"}
CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "Cross-validation loss"}
