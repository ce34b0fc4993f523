"""Compute slacc/datasets/ho_networks.tsv, the network of each Harvard-Oxford region.

python benchmarks/ho_networks.py HO_ATLAS.nii.gz YEO_7_NETWORKS.nii.gz OUT.tsv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from slacc.connectivity.parcellation import Atlas
from slacc.formats.tables import write_tsv
from slacc.study.images import read_atlas

# In the order of the Yeo volume's labels.
_YEO = (
    "Visual",
    "Somatomotor",
    "Dorsal attention",
    "Ventral attention",
    "Limbic",
    "Frontoparietal",
    "Default mode",
)
_FIRST_CORTICAL = 100  # the labels below it come from the subcortical atlas


def assign_networks(atlas: Atlas, yeo: Atlas) -> pd.DataFrame:
    """Assign each Harvard-Oxford region to the Yeo network that overlaps it most.

    The column `overlap` has that network's share of the region's voxels that are in any network.
    """
    labels = atlas.on_grid(yeo.affine, yeo.labels.shape)
    rows = []
    for region in atlas.regions:
        votes = np.bincount(yeo.labels[labels == region], minlength=len(_YEO) + 1)[1:]
        if region < _FIRST_CORTICAL:
            rows.append((region, "Subcortical", np.nan))
        elif votes.any():
            rows.append((region, _YEO[votes.argmax()], round(votes.max() / votes.sum(), 3)))
        else:
            rows.append((region, "", np.nan))
    return pd.DataFrame(rows, columns=["region", "network", "overlap"])


if __name__ == "__main__":
    atlas_path, yeo_path, out = map(Path, sys.argv[1:])
    write_tsv(assign_networks(read_atlas(atlas_path), read_atlas(yeo_path)), out)
