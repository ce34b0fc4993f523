"""How much of the site shows in what people go on to compute. docs/outputs.md defines each."""

import numpy as np
import pandas as pd
from sklearn.metrics import pairwise_distances

from slacc._utils import Floats
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.graph_measures import network_measures
from slacc.evaluation.classification import site_accuracy
from slacc.evaluation.f_tests import term_f
from slacc.evaluation.hypotheses import SITE, Hypotheses
from slacc.evaluation.sample import Sample, filled

JUDGE_OFFSET = 0.1
_PENALTY = 10.0


def correlation_judges(
    scans: Sample, hypotheses: Hypotheses, seed: int, offset: float = JUDGE_OFFSET
) -> dict[str, float]:
    """`scans.edges` holds correlations."""
    layout, complete = Layout.of_edges(scans.edges.shape[1]), filled(scans.edges)
    typical = linalg.with_unit_diagonal(layout, complete.mean(axis=0))
    logarithms, partials = np.empty_like(complete), np.empty_like(complete)
    spectra, networks, least = np.empty((len(complete), layout.n_regions)), [], np.inf
    for row, edges in enumerate(complete):
        matrix = linalg.with_unit_diagonal(layout, edges)
        present = np.asarray(layout.matrices(1.0 - np.isnan(scans.edges[row])).any(axis=0))
        matrix = linalg.completed(matrix, present, typical)
        values, vectors = np.linalg.eigh(matrix)
        spectra[row] = np.log(np.maximum(values, 0) + offset)
        logarithms[row] = layout.edges(linalg.logarithm(values, vectors, offset))
        partials[row] = layout.edges(linalg.correlation_of(vectors * np.exp(-spectra[row] / 2)))
        networks.append(network_measures(matrix, values, layout))
        # A single missing edge leaves no matrix to speak of.
        if (~np.isnan(scans.edges[row])).sum() == Layout(int(present.sum())).n_edges:
            own = values if present.all() else np.linalg.eigvalsh(matrix[np.ix_(present, present)])
            least = min(least, own[0])

    features = {"logarithm": logarithms, "partial": partials, "spectrum": spectra}
    found = {
        f"{name}_accuracy": site_accuracy(values, scans.sites, seed, scans.subjects, _PENALTY)[0]
        for name, values in features.items()
    }
    network_f = term_f(pd.DataFrame(networks).to_numpy(), hypotheses, SITE)
    least = least if np.isfinite(least) else np.nan
    return found | {"network_f": float(pd.Series(network_f).mean()), "least_eigenvalue": least}


def count_judges(counts: Floats, raw: Floats) -> dict[str, float]:
    zeros = raw == 0
    return {
        "negative_share": float((counts < 0).mean()),
        "zeros_filled": float((counts[zeros] != 0).mean()) if zeros.any() else 0.0,
    }


def discriminability(scans: Sample) -> float:
    """How often a person's other scan is nearer than a stranger's (Bridgeford et al. 2021)."""
    distances, people = pairwise_distances(filled(scans.edges)), scans.people
    same = people[:, None] == people
    shares = [
        (distances[row, ~same[row]] > distances[row, other]).mean()
        for row, other in np.argwhere(same & ~np.eye(len(people), dtype=bool))
        if not same[row].all()
    ]
    return float(np.mean(shares)) if shares else float("nan")
