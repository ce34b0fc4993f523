"""Common summaries of a connectivity matrix as a network."""

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout

DENSITY = 0.15  # of the binary graph


def network_measures(matrix: Floats, eigenvalues: Floats, layout: Layout) -> dict[str, float]:
    """For correlations, (V, V), and their ascending eigenvalues."""
    edges, off = layout.edges(matrix), ~np.eye(len(matrix), dtype=bool)
    # Counts of paths are whole numbers, which float32 holds exactly and multiplies faster.
    linked = ((matrix >= np.quantile(edges, 1 - DENSITY)) & off).astype(np.float32)
    degrees, weights = linked.sum(axis=0, dtype=float), np.cbrt(np.maximum(matrix, 0)) * off
    triangles = ((linked @ linked) * linked).sum(dtype=float)
    return {
        "edge_mean": edges.mean(),
        "edge_sd": edges.std(),
        "transitivity": triangles / max(degrees @ (degrees - 1), 1),
        "efficiency": _global_efficiency(linked),
        "degree_sd": degrees.std(),
        "weighted_triangles": np.vdot(weights @ weights, weights) / 6,
        "participation_ratio": eigenvalues.sum() ** 2 / (eigenvalues @ eigenvalues),
        "top_eigenvalues": eigenvalues[-10:].sum(),
    }


def _global_efficiency(linked: Floats) -> float:
    """The mean of 1 / distance, by a breadth-first search from every region at once."""
    size = len(linked)
    reached, total = np.eye(size, dtype=bool), 0.0
    front = reached
    for distance in range(1, size):
        front = (front.astype(linked.dtype) @ linked > 0) & ~reached
        if not front.any():
            break
        reached, total = reached | front, total + front.sum() / distance
    return total / (size * (size - 1))
