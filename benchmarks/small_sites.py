"""How much of a site's offset stays in its later scans, by the number of people it is learned from.

python benchmarks/small_sites.py results/abide
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from slacc import SLACC, StudyWarning
from slacc._storage import mapped
from slacc.model.inputs import Sample
from slacc.pipeline.job import read_cohort

SIZES = (3, 5, 8, 12, 20, 30)
DRAWS = 12


def squared_offset(edges: np.ndarray, target: np.ndarray) -> float:
    """Return the squared distance of the scans' mean from the target, less that of chance."""
    return ((edges.mean(axis=0) - target) ** 2 - edges.var(axis=0, ddof=1) / len(edges)).sum()


def measure(sample: Sample) -> pd.DataFrame:
    """Leave out each site of 60 people or more, and add it again from a few of them."""
    rng = np.random.default_rng(0)
    names, counts = np.unique(sample.sites, return_counts=True)
    rows = []
    for name in names[counts >= 60]:
        others = sample.rows(sample.sites != name)
        model = SLACC(20, formula="").fit(**others.arguments)
        own = sample.rows(sample.sites == name)
        for size in np.repeat(SIZES, DRAWS):
            learned = rng.permutation(len(own.sites)) < size
            later = own.rows(~learned)
            after = model.add_sites(**own.rows(learned).arguments).transform(**later.arguments)
            rows.append(
                {
                    "people": size,
                    "before": squared_offset(later.edges, model.mean_),
                    "after": squared_offset(after, model.mean_),
                }
            )
    totals = pd.DataFrame(rows).groupby("people").sum()
    return totals.assign(stays=totals["after"] / totals["before"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", StudyWarning)
    work = Path(sys.argv[1]) / "work"
    print(
        measure(
            read_cohort(work / "cohort.json").sample(mapped(work / "fisher-z/edges.npy"))
        ).round(2)
    )
