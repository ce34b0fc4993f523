"""Studies of correlations, of counts and of repeated scans, each with a known truth."""

import numpy as np
import pandas as pd
from support import lower

from slacc.model.inputs import Sample


def correlation_study(n=160, regions=24, lengths=(12, 20, 40, 90), seed=0):
    """Sites differ in scan length, so in rank, and each adds a signal of its own."""
    rng = np.random.default_rng(seed)
    networks = np.kron(np.eye(4), np.ones(regions // 4)) * rng.uniform(0.6, 1, regions)
    marks = rng.normal(0, 0.5, (len(lengths), regions))
    site, age, matrices = np.arange(n) % len(lengths), rng.uniform(20, 60, n), []
    for own, years in zip(site, age, strict=True):
        strengths = np.exp(rng.normal(0, 0.2, 4) + np.eye(4)[0] * (years - 40) / 40)
        sources = np.vstack([networks * strengths[:, None], marks[own]])
        series = rng.normal(size=(lengths[own], 5)) @ sources
        matrices.append(np.corrcoef((series + rng.normal(size=series.shape)).T))
    table = pd.DataFrame({"age": age}, index=[f"s{i:03d}" for i in range(n)])
    return Sample(lower(np.array(matrices)), np.array(list("ABCDEFGH"))[site], table)


def count_study(n=120, seed=0):
    rng = np.random.default_rng(seed)
    site, level = np.arange(n) % 3, rng.normal(1, 2.5, 66)
    rates = np.exp(level + rng.normal(0, 0.4, (3, 66))[site] + rng.normal(0, 0.4, (n, 66)))
    table = pd.DataFrame({"age": rng.uniform(20, 60, n)})
    return Sample(rng.poisson(rates).astype(float), np.array(list("ABC"))[site], table)


def repeated_study(person, site, seed=0, site_effect=0.0, shared=0.7, regions=16):
    """`shared` of each edge's variance is the person's own. Also returns the sites' offsets."""
    rng = np.random.default_rng(seed)
    patterns = np.linalg.qr(rng.normal(size=(regions, 3)))[0]
    products = lower(np.einsum("vl,wl->lvw", patterns, patterns))

    def draw(count):
        return rng.normal(0, 6, (count, 3)) @ products + rng.normal(size=(count, products.shape[1]))

    offsets = site_effect * draw(site.max() + 1)
    edges = shared**0.5 * draw(person.max() + 1)[person] + (1 - shared) ** 0.5 * draw(len(person))
    table, ids = pd.DataFrame(index=range(len(person))), np.char.add("p", person.astype(str))
    sample = Sample(edges + offsets[site], np.array(list("ABCDEFGH"))[site], table, subjects=ids)
    return sample, offsets


def site_means(edges, sites):
    return np.array([np.nanmean(edges[sites == name], axis=0) for name in np.unique(sites)])


def without_regions(edges, gone):
    """`gone` is (n, V)."""
    return np.where(lower(gone[:, :, None] | gone[:, None]), np.nan, edges)


def series_study(sizes=(40, 40, 40), regions=20, length=150, site_effect=0.17, seed=0):
    """Series of four networks, on which each site has its own loadings. Also returns the sites."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    usual = np.eye(4)[np.arange(regions) % 4] * 0.8 + 0.25
    loadings = usual + site_effect * rng.normal(size=(len(sizes), regions, 4))[site]
    loadings += 0.12 * rng.normal(size=loadings.shape)
    series = rng.normal(size=(len(site), length, 4)) @ loadings.mT
    return series + rng.normal(size=series.shape), np.array(list("ABCDEFGH"))[site]


def ring_partial_correlations(n=90, seed=0):
    """Each of 20 regions is tied to five others. With a diagonal of 1 they are indefinite."""
    rng = np.random.default_rng(seed)
    links = sum(np.roll(np.eye(20), step, axis=0) for step in (1, -1, 2, -2, 10))
    root = np.linalg.cholesky(np.linalg.inv(np.eye(20) - 0.19 * links))
    precisions = np.linalg.inv([np.cov(root @ rng.normal(size=(20, 80))) for _ in range(n)])
    scales = np.sqrt(precisions.diagonal(axis1=1, axis2=2))
    return 2 * np.eye(20) - precisions / scales[:, :, None] / scales[:, None]


def fa_study(offsets=(0, 0, 0), seed=0):
    """Mean FA at three sites that differ in how many tracts they find. Also returns the sites."""
    rng = np.random.default_rng(seed)
    site = np.arange(120) % 3
    fa = rng.uniform(0.35, 0.55, 276) + 0.02 * rng.normal(size=(120, 276))
    ease = rng.normal(0.7, 1.2, 276) + np.array([0, 0.6, -0.6])[site, None]
    found = rng.normal(size=fa.shape) + ease > 0
    return (fa + np.array(offsets)[site, None]) * found, np.array(list("ABC"))[site]
