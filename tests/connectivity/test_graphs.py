import bct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from slacc.connectivity.edges import Layout
from slacc.connectivity.graphs import (
    DENSITIES,
    global_efficiency,
    graph_measures,
    modularity,
    strongest,
)

LAYOUT = Layout(40)


def correlations(seed, count=3, strength=0.7):
    """Edges of scans whose regions share a signal in each of four modules."""
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(count, 40, 80))
    series += strength * rng.normal(size=(count, 4, 80))[:, np.arange(40) % 4]
    return LAYOUT.edges(np.array([np.corrcoef(each) for each in series]))


@pytest.mark.parametrize("strength", [0, 0.4, 1])
def test_the_measures_are_those_of_bctpy(strength):
    edges = correlations(0, strength=strength)
    for matrix, found in zip(LAYOUT.matrices(edges), graph_measures(edges), strict=True):
        graphs = [bct.binarize(bct.threshold_proportional(matrix, each)) for each in DENSITIES]
        assert found[0] == pytest.approx(np.mean([bct.efficiency_bin(each) for each in graphs]))
        assert found[1] == pytest.approx(np.mean([bct.clustering_coef_bu(each) for each in graphs]))
        # The Louvain method finds a local optimum, which bctpy's seed moves by about 0.01.
        q = [bct.community_louvain(each, seed=seed)[1] for each in graphs for seed in range(3)]
        assert found[2] == pytest.approx(np.mean(q), abs=0.015)


def test_separate_cliques_have_the_textbook_modularity():
    module = np.arange(40) % 5
    linked = (module[:, None] == module) - np.eye(40)
    assert modularity(np.array([linked, 0 * linked])).tolist() == pytest.approx([1 - 1 / 5, 0])


@given(st.integers(0, 99), st.floats(0.1, 10), st.floats(-1, 1))
def test_neither_overall_strength_nor_other_scans_change_a_measure(seed, scale, shift):
    edges = correlations(seed)
    np.testing.assert_array_equal(
        graph_measures(edges[:1] * scale + shift), graph_measures(edges)[:1]
    )


def test_zeros_are_no_links_and_ties_are_all_kept():
    edges = np.zeros((2, LAYOUT.n_edges))
    edges[0, :10] = 1
    edges[1, :400] = 1
    assert (strongest(edges, 0.2).sum(axis=(1, 2)) / 2).tolist() == [10, 400]


def test_a_scan_with_a_missing_edge_has_no_measures():
    edges = correlations(0)
    edges[1, 5] = np.nan
    assert np.isnan(graph_measures(edges)).tolist() == [[False] * 3, [True] * 3, [False] * 3]


@given(
    st.sampled_from([2, 63, 64, 65, 130]), st.sampled_from([0, 0.015, 0.1, 1]), st.integers(0, 99)
)
def test_efficiency_holds_for_any_size_and_for_graphs_in_pieces(size, density, seed):
    layout = Layout(size)
    linked = layout.matrices(1.0 * (np.random.default_rng(seed).random(layout.n_edges) < density))
    assert global_efficiency(linked) == pytest.approx(
        np.mean(1 / layout.edges(shortest_path(linked)))
    )
