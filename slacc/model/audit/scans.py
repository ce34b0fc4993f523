"""Scans that are copies of one another, or grossly unlike the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.model.labels import who

_SAME = 0.01  # a distance between two scans, as a share of the usual one: rounding, at most
_FAR, _SPREADS = 3.5, 6  # an outlier is this many times the usual distance away, and this many SDs
_PROBES = 6


@dataclass(frozen=True)
class Sketch:
    """Of each scan, from one pass over the edges. A missing edge counts as the mean."""

    distances: Floats  # (n,): from the mean, as a root mean square
    likeness: Floats  # (n,): its correlation with the mean, over the edges
    probes: Floats  # (n, k): random projections, of the same size as distances

    @classmethod
    def of(cls, edges: Floats, mean: Floats, has_gaps: bool) -> "Sketch":
        size, shape = len(mean), mean - mean.mean()
        probes = np.random.default_rng(0).integers(2, size=(_PROBES, size)) * 2.0 - 1
        basis, squares, products = np.vstack([probes, shape, np.ones(size)]), [], []
        for _, block in row_blocks(edges):
            block = np.nan_to_num(block - mean, copy=False) if has_gaps else block - mean
            squares.append(np.einsum("ij,ij->i", block, block))
            products.append(basis @ block.T)
        norms, (*probed, along, total) = np.concatenate(squares), np.hstack(products)
        own = norms - total**2 / size + 2 * along + shape @ shape
        lengths = np.sqrt(np.maximum(own, 0) * (shape @ shape))
        likeness = np.divide(along + shape @ shape, lengths, out=0 * own, where=lengths > 0)
        return cls(np.sqrt(norms / size), likeness, np.transpose(probed) / np.sqrt(size))


def mean_of(edges: Floats, has_gaps: bool) -> Floats:
    sums, counts = np.zeros(edges.shape[1]), np.zeros(edges.shape[1])
    for _, block in row_blocks(edges):
        sums += (np.nansum if has_gaps else np.sum)(block, axis=0, dtype=float)
        counts += (~np.isnan(block)).sum(axis=0) if has_gaps else len(block)
    return sums / np.maximum(counts, 1)


def copies(edges: Floats, sketch: Sketch, scans: pd.Index) -> Iterator[str]:
    if len(edges) < 2:
        return
    reach = _SAME * float(np.median(sketch.distances))
    distances, nearest = KDTree(sketch.probes).query(sketch.probes, 2, p=np.inf)
    pairs = set()
    for row in np.flatnonzero(distances[:, 1] <= 4 * reach):
        other = nearest[row, int(nearest[row, 0] == row)]
        if np.sqrt(np.mean(np.nan_to_num(edges[row] - edges[other]) ** 2)) <= reach:
            pairs.add((min(row, other), max(row, other)))
    if pairs:
        shown = [who(scans, np.isin(np.arange(len(scans)), p)) for p in sorted(pairs)[:3]]
        rest = f", and {len(pairs) - 3} more pairs" if len(pairs) > 3 else ""
        yield (
            f"One matrix is given twice: for {'; for '.join(shown)}{rest}. It then counts as two "
            "scans. Check the paths, and keep one."
        )


def limits_of(sketch: Sketch, site: Integers) -> tuple[Floats, float]:
    """The greatest distance that is plausible at each site, and the least likeness."""
    logs = np.log(np.maximum(sketch.distances, 1e-300))
    usual = np.array([np.median(logs[site == each]) for each in range(site.max() + 1)])
    # Half of a site of two may be the outlier, so such a site is judged by everyone's.
    usual = np.where(np.bincount(site) > 2, usual, np.median(logs))
    spread = np.quantile(np.abs(logs - usual[site]), 0.75) / 1.15
    farthest = np.exp(np.maximum(usual, np.median(logs)) + max(np.log(_FAR), _SPREADS * spread))
    low, middle = np.arctanh(np.quantile(sketch.likeness, [0.1, 0.5]).clip(-0.9999, 0.9999))
    least = min(np.tanh(middle) / 3, np.tanh(middle - _SPREADS * (middle - low) / 1.28))
    return farthest, float(least) if middle > 0.3 and len(site) >= 10 else -1.0


def outliers(sketch: Sketch, farthest: Floats | float, least: float) -> Flags:
    return (sketch.distances > farthest) | (sketch.likeness < max(least, -1) - 1e-9)


def outlier_message(odd: Flags, scans: pd.Index, rest: str) -> str:
    return (
        f"The matrix of {who(scans, odd)} is grossly unlike {rest}. Check its file, the order of "
        "its regions and its kind of value, or leave it out."
    )
