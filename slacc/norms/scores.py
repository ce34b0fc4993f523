"""Turn a scan into features, and their z into scores that say how each region is unusual.

A scan's edges rise and fall together with its global signal, arousal and motion, which drowns a
local change. So a region has two scores, each relative to the rest of its own scan.

- It is *cut off* if the other regions explain too little of its signal, given how well they are
  explained themselves. For values other than correlations, its strength takes that place.
- It is *tied* if its three highest partial correlations, or else edges, are too high.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from slacc._storage import row_blocks
from slacc._utils import Floats, Integers, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.norms.moments import Moments

Blocks = dict[str, Floats]  # features or their z, (n, m), by the name of their kind

# These are added to the eigenvalues. The first is just above what rounding a file can cause.
_RIDGE_OF_REGIONS, _RIDGE_OF_TIES = 0.03, 1.0
PARTNERS = 3


@dataclass(frozen=True)
class Features:
    """What is computed from each scan's modelled values."""

    typical: Floats  # (p,): the reference's mean, which stands in for missing edges
    patterns: Floats  # (V, L)
    networks: Integers  # (V,): each region's network, or -1
    is_correlation: bool  # whether the values are Fisher z

    @property
    def layout(self) -> Layout:
        return Layout(len(self.networks))

    @cached_property
    def pairs(self) -> tuple[Integers, csr_array]:
        """The pairs of networks, (m, 2), and the weights that average their edges, (p, m).

        The first pair is (-1, -1), which stands for all edges.
        """
        ends = np.sort(self.networks[np.column_stack(self.layout.pairs)], axis=1)
        known = np.flatnonzero(ends[:, 0] >= 0)
        both = np.vstack([-np.ones_like(ends), ends[known]])
        pairs, pair = np.unique(both, return_inverse=True, axis=0)
        edges, pair = np.concatenate([np.arange(len(ends)), known]), pair.ravel()
        return pairs, csr_array((1 / np.bincount(pair)[pair], (edges, pair)))

    def of(self, edges: Floats) -> Blocks:
        """Compute the features of some scans. Those of a missing region or edge are NaN."""
        parts = [self._of_block(block) for _, block in row_blocks(edges, float)]
        return {
            name: np.vstack([part[name] for part in parts], dtype=np.float32) for name in parts[0]
        }

    def _of_block(self, edges: Floats) -> Blocks:
        layout, missing = self.layout, np.isnan(edges)
        level = np.nanmean(edges - self.typical, 1, keepdims=True)
        whole = np.where(missing, self.typical + level, edges)
        present = layout.matrices(~missing).sum(axis=1) > 0
        gram = np.linalg.pinv(layout.gram(self.patterns), hermitian=True)
        found = {
            "edges": edges,
            "networks": np.where(~missing @ self.pairs[1] > 0, whole @ self.pairs[1], np.nan),
            "patterns": whole @ layout.outer(self.patterns) @ gram,
        }
        if self.is_correlation:
            scans = for_each(lambda row: self._of_scan(whole[row], present[row]), range(len(edges)))
            own, ties = map(np.array, zip(*scans, strict=True))
            found["ties"] = np.where(missing, np.nan, ties)
        else:
            strengths = np.abs(layout.matrices(whole)).sum(axis=1)
            own = -np.log(strengths + 0.01 * strengths.mean(axis=1, keepdims=True))
        own = np.where(present, own, np.nan)
        return found | {"regions": own - np.nanmedian(own, axis=1, keepdims=True)}

    def _of_scan(self, edges: Floats, present: np.ndarray) -> tuple[Floats, Floats]:
        """Return the log odds of each region's unexplained variance, and partial correlations."""
        found = self._unexplained(edges, present)
        if present.all():
            return found
        # A region seems cut off if its closest partner is missing, as it would in the mean matrix.
        lacking = self._unexplained(self.typical, present)
        whole = self._unexplained(self.typical, present | True)
        return found[0] - lacking[0] + whole[0], found[1] - lacking[1] + whole[1]

    def _unexplained(self, edges: Floats, present: np.ndarray) -> tuple[Floats, Floats]:
        matrix = self.layout.matrices(np.tanh(edges)) * np.outer(present, present)
        values, vectors = linalg.eigh(matrix + np.eye(len(matrix)))
        values = np.maximum(values, 0)
        shares = 1 / (vectors**2 @ (1 / (values + _RIDGE_OF_REGIONS))) - _RIDGE_OF_REGIONS
        shares = shares.clip(1e-4, 0.999)
        partial = -linalg.correlation_of(vectors / np.sqrt(values + _RIDGE_OF_TIES))
        return np.log(shares / (1 - shares)), self.layout.edges(partial)


@dataclass(frozen=True)
class Scorer:
    """The moments of each kind of feature, and the covariance of the regions' own."""

    moments: dict[str, Moments]
    covariance: Floats  # (V, V)

    @classmethod
    def fit(cls, features: Blocks, site: Integers, columns: Floats) -> "Scorer":
        """Estimate what all sites share. The covariance is Ledoit and Wolf's (2004)."""
        from sklearn.covariance import ledoit_wolf  # It is slow to import.

        moments = {}
        for name, values in features.items():
            moments[name], residuals = Moments.fit(values, site, columns)
            if name == "regions":
                covariance = ledoit_wolf(residuals)[0] + 1e-6 * np.eye(values.shape[1])
        return cls(moments, covariance)

    def with_site(self, features: Blocks, columns: Floats) -> "Scorer":
        """Append the site of these controls."""
        moments = {
            name: each.with_site(features[name], columns) for name, each in self.moments.items()
        }
        return replace(self, moments=moments)

    def score(self, features: Blocks, site: Integers, columns: Floats) -> Blocks:
        """Return each scan's z of `edges`, `networks` and `patterns`, and what follows from them.

        That is `cut`, `tied` and `partners` for each region, and two measures of `quality`.
        """
        layout = Layout(len(self.covariance))
        expected = {name: each.expected(site, columns) for name, each in self.moments.items()}
        z = {name: (features[name] - mean) / spread for name, (mean, spread) in expected.items()}
        present = ~np.isnan(z["regions"])
        cut = np.full(present.shape, np.nan)
        for pattern in np.unique(present, axis=0):
            cells = np.ix_((present == pattern).all(axis=1), pattern)
            precision = np.linalg.inv(self.covariance[np.ix_(pattern, pattern)])
            cut[cells] = z["regions"][cells] @ precision / np.sqrt(precision.diagonal())
        ties = layout.matrices(np.nan_to_num(_relative(z.get("ties", z["edges"])).clip(0)))
        count = min(PARTNERS, layout.n_regions - 1)
        partners = np.argpartition(-ties, np.arange(count), axis=2)[..., :count]
        highest = np.take_along_axis(ties, partners, axis=2)

        return {name: z[name] for name in ("edges", "networks", "patterns")} | {
            "cut": _relative(cut),
            "tied": np.where(present, np.sqrt((highest**2).mean(axis=2)), np.nan),
            "partners": np.where(highest > highest[..., :1] / 2, partners, -1),
            "quality": _quality(features["edges"], expected["edges"][0], z["edges"], layout),
        }


def _quality(edges: Floats, usual: Floats, z: Floats, layout: Layout) -> Floats:
    """Return each scan's log scatter, and minus its correlation with the `usual` edges, (n, 2).

    A local change must not pass for noise, so the scatter omits the most deviant third of regions.
    """
    sizes = np.abs(z - np.nanmedian(z, axis=1, keepdims=True))
    of_regions = layout.matrices(np.nan_to_num(sizes, nan=1)).mean(axis=1)
    deviant = of_regions > np.quantile(of_regions, 2 / 3, axis=1, keepdims=True)
    kept = ~(deviant[:, layout.pairs[0]] | deviant[:, layout.pairs[1]] | np.isnan(sizes))
    scatter = (np.nan_to_num(sizes) * kept).sum(axis=1) / np.maximum(kept.sum(axis=1), 1)
    seen, usual = (np.nan_to_num(x - np.nanmean(x, axis=1, keepdims=True)) for x in (edges, usual))
    lengths = np.maximum(np.sqrt(np.vecdot(seen, seen) * np.vecdot(usual, usual)), 1e-300)
    return np.column_stack([np.log(scatter + 1e-9), -np.vecdot(seen, usual) / lengths])


def _relative(z: Floats) -> Floats:
    """Standardize each scan's values by their own median and their own scatter."""
    z = z - np.nanmedian(z, axis=1, keepdims=True)
    return z / np.maximum(1.25 * np.nanmean(np.abs(z), axis=1, keepdims=True), 1e-9)
