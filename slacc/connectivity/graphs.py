"""Graph measures of connectivity matrices, as Rubinov and Sporns (2010) define them.

A fixed threshold would give a scan with stronger edges a denser graph, and so another topology.
Each scan therefore keeps the same share of its strongest edges. The graphs are binary.
"""

import numpy as np

from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout

DENSITIES = (0.10, 0.15, 0.20, 0.25, 0.30)
MEASURES = ("global_efficiency", "clustering", "modularity")


def graph_measures(edges: Floats) -> Floats:
    """Return each scan's `MEASURES`, averaged over the `DENSITIES`. A missing edge gives NaN."""
    linked = np.concatenate([strongest(edges, density) for density in DENSITIES])
    local = [(global_efficiency(each), clustering(each)) for each in linked]
    found = np.column_stack([local, modularity(linked)])
    means = found.reshape(len(DENSITIES), len(edges), -1).mean(axis=0)
    return np.where(np.isnan(edges).any(axis=1, keepdims=True), np.nan, means)


def strongest(edges: Floats, density: float) -> Floats:
    """Link the regions of each scan's largest edges, with all that tie. A zero is never a link."""
    count = max(int(density * edges.shape[1] + 0.5), 1)
    least = np.partition(edges, -count, axis=1)[:, [-count]]
    # Counts of paths are whole numbers, which float32 holds exactly and multiplies faster.
    chosen = ((edges >= least) & (edges != 0)).astype(np.float32)
    return Layout.of_edges(edges.shape[1]).matrices(chosen)


def global_efficiency(linked: Floats) -> float:
    """Return the mean inverse path length, by a breadth-first search from all regions at once."""
    size = len(linked)
    width = -(-size // 64) * 64
    steps = np.eye(size, width, dtype=bool)
    steps[:, :size] |= linked != 0
    links = np.flatnonzero(steps)
    neighbours, starts = links % width, np.searchsorted(links, np.arange(size) * width)
    # Each region has a bit for every region within reach, and a step adds its neighbours' bits.
    reached = np.packbits(steps).view(np.uint64).reshape(size, -1).T
    count = len(links)
    total = float(count - size)
    for distance in range(2, size):
        reached = np.bitwise_or.reduceat(reached.take(neighbours, axis=1), starts, axis=1)
        new = int(np.bitwise_count(reached).sum()) - count
        total += new / distance
        count += new
        if not new or count == size * size:
            break
    return total / (size * (size - 1))


def clustering(linked: Floats) -> float:
    """Return the mean over regions of the share of a region's neighbours that are linked."""
    degrees = linked.sum(axis=1, dtype=float)
    triangles = np.vecdot(linked @ linked.T, linked)
    return float((triangles / np.maximum(degrees * (degrees - 1), 1)).mean())


def modularity(linked: Floats) -> Floats:
    """Return Newman's Q of the modules that the Louvain method finds (Blondel et al. 2008).

    `linked` is a stack of graphs. Their regions are visited in order, so nothing is random.
    """
    degrees = linked.sum(axis=2, dtype=float)
    total = degrees.sum(axis=1)
    # These are whole numbers, so rounding cannot decide a tie.
    gains = linked * total[:, None, None] - degrees[:, :, None] * degrees[:, None]
    alone = np.arange(linked.shape[-1])
    while ((modules := _local_moves(gains)) != alone).any():
        members = np.eye(len(alone))[modules]
        gains = members.mT @ gains @ members  # Each module becomes one node.
    return np.asarray(np.trace(gains, axis1=1, axis2=2) / np.maximum(total, 1) ** 2)


def _local_moves(gains: Floats) -> Integers:
    """Move each node to the module with which it gains most, until none moves in any graph."""
    graphs = np.arange(len(gains))
    others = gains * (1 - np.eye(gains.shape[1]))
    with_module = others.copy()  # by graph, module and node
    modules = np.tile(np.arange(gains.shape[1]), (len(gains), 1))
    moved = True
    while moved:
        moved = False
        for node in np.flatnonzero(others.any(axis=(0, 2))):
            own = with_module[:, :, node]
            best = own.argmax(axis=1)
            if len(some := graphs[own[graphs, best] > own[graphs, modules[:, node]]]):
                with_module[some, modules[some, node]] -= others[some, node]
                with_module[some, best[some]] += others[some, node]
                modules[some, node] = best[some]
                moved = True
    return modules
