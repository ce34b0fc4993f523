"""Choose the number of patterns by how well they replicate between disjoint halves."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.model.posterior import unit_columns
from slacc.patterns.resampling import refit, subsample, within_sites

# A pattern fitted to noise agrees less than this, and a real one more. It is the price of each
# pattern, without which the fewest would always win.
_PRICE = 0.6


def halving_agreements(
    model: SLACC, inputs: Inputs, n_patterns: int, halvings: Iterable[int], seed: int
) -> list[dict[str, Any]]:
    """A record for each numbered halving of `modelled` inputs, whatever is run beside it.

    Both halves start from the fit to everyone: alone, they often miss a weak pattern through a
    local optimum. Site means are removed, or each scanner's mark would count as a pattern.
    """
    start = refit(model, within_sites(inputs), seed, n_patterns=n_patterns)
    records = []
    for halving in halvings:
        parts = (within_sites(subsample(inputs, 2, 2 * halving + side, seed)) for side in (0, 1))
        first, second = (refit(model, p, seed, n_patterns=n_patterns, init=start) for p in parts)
        mean = float(agreements(first, second, inputs.layout).mean())
        records.append({"n_patterns": int(n_patterns), "halving": int(halving), "agreement": mean})
    return records


def agreements(first: Floats, second: Floats, layout: Layout) -> Floats:
    """(L,), from 0 to 1: how much of a pattern is both its own and the same in the two fits.

    It is the inner product of what is left of each pattern's unit edge vector after regression on
    the others of its fit, with the patterns paired one to one. A near copy of another pattern thus
    gets little. For patterns that do not overlap it is about their squared cosine.
    """
    products = np.abs(_own_parts(first, layout).T @ _own_parts(second, layout))
    return products[linear_sum_assignment(products, maximize=True)]


def stability_curve(records: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """Indexed by `n_patterns`: the mean `agreement`, and `stability`, its total above the price."""
    ordered = pd.DataFrame(list(records)).sort_values(["n_patterns", "halving"])
    curve = ordered.groupby("n_patterns")[["agreement"]].mean()
    return curve.assign(stability=(curve["agreement"] - _PRICE) * curve.index.to_numpy())


def most_stable(curve: pd.DataFrame) -> int:
    """The rule's choice. Unlike the other criteria, higher is better."""
    return int(curve["stability"].idxmax())


def _own_parts(patterns: Floats, layout: Layout) -> Floats:
    edges = unit_columns(layout.outer(patterns))
    inverse = np.linalg.inv(edges.T @ edges + 1e-9 * np.eye(edges.shape[1]))
    return edges @ (inverse / inverse.diagonal())
