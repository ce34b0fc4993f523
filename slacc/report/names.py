"""How methods, representations, criteria and judges are written for readers."""

METHODS = {
    "raw": "Raw",
    "combat": "ComBat",
    "slacc-paper": "SLACC paper",
    "slacc-pooled": "SLACC pooled",
}
COMPARATORS = {"raw": "Raw", "combat": "ComBat", "covbat": "CovBat", "riemann": "Riemannian"}
REPRESENTATIONS = {
    "fisher-z": "Fisher z",
    "matrix-log": "Matrix logarithm",
    "spectral": "Spectral",
    "as-given": "As given",
    "counts": "Counts",
    "sparse": "Sparse",
    "covariance": "Covariance",
    "partial-correlation": "Partial correlation",
}
CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "Cross-validation loss", "stability": "Stability"}
# Lower is better on each. An accuracy is that of a classifier which names the site.
JUDGES = {
    "mean_f": "site means",
    "variance_f": "site variances",
    "strong_f": "strongest edges",
    "diagonal_f": "diagonal",
    "network_f": "network measures",
    "site_accuracy": "edges",
    "logarithm_accuracy": "logarithm",
    "partial_accuracy": "partial correlations",
    "spectrum_accuracy": "spectrum",
}
