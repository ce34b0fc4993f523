"""Controls at several sites, and changes that are planted in their time series."""

import numpy as np
import pandas as pd

N_REGIONS = 16


def controls(rng, sizes, length=150):
    """Return series, (n, T, V), and a table. Each site mixes the signals in its own way."""
    site = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"site": np.array(list("ABCDEFGH"))[site]})
    table["age"] = rng.uniform(20, 60, len(site)).round(1)
    table["sex"] = np.resize(["F", "M"], len(site))
    table.index = pd.Index([f"p{row:03d}" for row in range(len(site))], name="subject")
    loadings = 1.3 * np.eye(4)[np.arange(N_REGIONS) % 4] + 0.3
    of_sites = np.random.default_rng(9).normal(0, 0.15, (8, N_REGIONS, 4))
    loadings = loadings + of_sites[site] + rng.normal(0, 0.1, (len(site), N_REGIONS, 4))
    loadings[:, :, 0] *= 1.4 - table["age"].to_numpy()[:, None] / 100
    sources = rng.normal(size=(len(site), length, 4))
    return sources @ loadings.transpose(0, 2, 1) + rng.normal(
        size=(len(site), length, N_REGIONS)
    ), table


def changed(series, regions, share, rng):
    """Replace a share of some regions' variance by one new signal."""
    series = series / series.std(axis=1, keepdims=True)
    new = rng.normal(size=(*series.shape[:2], 1))
    series[..., regions] = np.sqrt(1 - share) * series[..., regions] + np.sqrt(share) * new
    return series


def correlations(series):
    return np.array([np.corrcoef(each.T) for each in series])


def labels(table):
    return {"sites": table["site"], "covariates": table[["age", "sex"]]}
