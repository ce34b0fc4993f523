"""Time and memory of a fit to synthetic data of any size."""

import argparse
import resource
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from common import seconds

from slacc import SLACC
from slacc._utils import blocks
from slacc.connectivity.edges import Layout
from slacc.model.inputs import Sample
from slacc.model.posterior import unit_columns


def synthetic(n: int, n_regions: int, n_patterns: int, dtype: str) -> Sample:
    """From the model: 16 sites, an age effect, and patterns on a fifth of the regions each."""
    rng, layout, shape = np.random.default_rng(0), Layout(n_regions), (n_regions, n_patterns)
    products = layout.outer(unit_columns(rng.normal(size=shape) * (rng.random(shape) < 0.2)))
    site, age = np.arange(n) % 16, rng.normal(size=(n, 1))
    scores = rng.normal(size=(n, n_patterns)) * rng.uniform(1, 4, n_patterns)
    scores += rng.normal(size=(16, n_patterns))[site] + age * rng.normal(0, 0.3, n_patterns)
    edges = np.empty((n, layout.n_edges), dtype)
    for rows in blocks(*edges.shape):
        edges[rows] = rng.normal(scores[rows] @ products.T, 0.15)
    return Sample(edges, site.astype(str), pd.DataFrame({"age": age[:, 0]}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("subjects", "regions", "patterns"):
        parser.add_argument(name, type=int)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    options = parser.parse_args()
    sample = synthetic(options.subjects, options.regions, options.patterns, options.dtype)
    model = SLACC(options.patterns)
    tracemalloc.start()
    elapsed = seconds(partial(model.fit, **sample.arguments))
    added = tracemalloc.get_traced_memory()[1] / sample.edges.nbytes
    tracemalloc.stop()
    print(f"fit: {elapsed:.1f} s, {model.n_iter_} iterations, {elapsed / model.n_iter_:.3f} s each")
    print(f"memory added: {added:.2f} x the input of {sample.edges.nbytes / 1e9:.2f} GB")
    print(f"transform: {seconds(partial(model.transform, **sample.arguments)):.1f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB
    print(f"peak of the process: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
