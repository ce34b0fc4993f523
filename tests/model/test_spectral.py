"""What the product W R W' must not cost."""

import numpy as np
import pytest
from designs import site_means
from support import lower

from slacc import SLACC


@pytest.mark.parametrize("reference_site", [None, 0])
def test_scans_of_full_rank_keep_their_deviations_under_a_strong_scanner_signal(reference_site):
    rng = np.random.default_rng(0)
    networks = np.kron(np.eye(4), np.ones((6, 1)))
    site = np.arange(120) % 3
    signals = rng.normal(0, 0.5, (3, 24))
    sources = [np.c_[networks * rng.lognormal(0, 0.2, 4), signals[own]] for own in site]
    series = np.array(sources) @ rng.normal(size=(120, 5, 150)) + rng.normal(size=(120, 24, 150))
    raw = lower(np.array([np.corrcoef(each) for each in series]))
    model = SLACC(5, measure="correlation", reference_site=reference_site)
    harmonized = model.fit_transform(raw, sites=site)

    before, after = (x - site_means(x, site)[site] for x in np.arctanh([raw, harmonized]))
    kept = [np.corrcoef(one, other)[0, 1] for one, other in zip(before, after, strict=True)]
    assert np.mean(kept) > 0.96
    assert site_means(harmonized, site).std(axis=0).mean() < site_means(raw, site).std(0).mean() / 8
