"""Multivariate distance matrix regression with Euclidean distance (Shehzad et al. 2014)."""

import numpy as np
import pandas as pd

from slacc._utils import Floats, Integers
from slacc.evaluation.hypotheses import Hypotheses, ratio

_BATCH = 64  # permutations in one matrix product


def mdmr(
    values: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Each term's `df`, `pseudo_f`, `r2` and, with permutations of the subjects, `p`."""
    centered = values - values.mean(axis=0)
    gram = centered @ centered.T  # Gower's matrix, for Euclidean distance
    total, basis, n = np.trace(gram), hypotheses.full, len(gram)
    # Every term lies within the full model, so one product serves them all.
    parts = [basis.T @ term for term in hypotheses.terms.values()]

    def sums_of_squares(orders: Integers) -> tuple[Floats, Floats]:
        shuffled = basis[orders].transpose(0, 2, 1)
        small = (shuffled.reshape(-1, n) @ gram).reshape(shuffled.shape) @ shuffled.mT
        explained = np.array([((small @ part) * part).sum(axis=(1, 2)) for part in parts])
        return explained, total - np.trace(small, axis1=1, axis2=2)

    def pseudo_f(explained: Floats, residual: Floats) -> Floats:
        pairs, left = zip(explained, parts, strict=True), hypotheses.residual_freedom
        return np.array([ratio(sums, part.shape[1], residual, left) for sums, part in pairs])

    explained, residual = sums_of_squares(np.arange(n)[None])
    observed = pseudo_f(explained, residual)
    table = pd.DataFrame(
        {
            "df": [part.shape[1] for part in parts],
            "pseudo_f": observed[:, 0],
            "r2": explained[:, 0] / total,
        },
        index=pd.Index(hypotheses.terms, name="term"),
    )
    if permutations:
        rng, reached = np.random.default_rng(seed), np.zeros(len(parts))
        for start in range(0, permutations, _BATCH):
            orders = np.array(
                [rng.permutation(n) for _ in range(min(_BATCH, permutations - start))]
            )
            reached += (pseudo_f(*sums_of_squares(orders)) >= observed * (1 - 1e-12)).sum(axis=1)
        table["p"] = np.where(np.isnan(observed[:, 0]), np.nan, (reached + 1) / (permutations + 1))
    return table
