"""Check that images lie in the space of the atlas, and in that of each other.

The files' names are compared before any image is read. Each brain is then compared with the atlas,
and at last the images' grids with one another.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats
from slacc.checking import finding, flag
from slacc.exceptions import listed
from slacc.formats.nifti import template_of

# The spaces of fMRIPrep and of BIDS that belong to one participant.
_OWN_SPACES = {
    *("t1w", "t2w", "anat", "fsnative", "native", "individual", "orig", "scanner", "acpc"),
    *("func", "bold", "boldref", "sbref", "run", "session", "subject"),
}
_REMEDY = "Give images in the atlas's template, which fMRIPrep writes with --output-spaces."
_LEAST_OVERLAP = 0.25  # of the atlas's voxels, that must lie in the brain
_MOST_GAIN = 0.1  # of those voxels, that moving the brain may bring into it
_FAR = 10  # millimetres; nearer centres may differ only because a grid is coarse
_SAMPLE = 20_000  # voxels of the atlas


def check_templates(scans: pd.DataFrame, atlas: Path | None) -> None:
    """Stop if the names of the files and of the atlas give different spaces, or a person's own."""
    spaces = scans["path"].map(template_of)
    own = spaces.str.casefold().isin(_OWN_SPACES)
    if own.any() and scans["participant"].nunique() > 1:
        flag(
            "space",
            f"The images of {listed(scans.index[own], 3)} are in each participant's own space, "
            f"{listed(spaces[own].unique())}, which one atlas cannot fit. {_REMEDY}",
        )
    named = (spaces != "") & ~own
    users = {
        str(space): f"at the site {listed(sites.unique(), 3)}"
        for space, sites in scans["site"][named].groupby(spaces[named])
    }
    if atlas is not None and (space := template_of(str(atlas))):
        users.setdefault(space, "for the atlas")
    if not all(same_template(max(users, key=len), space) for space in users):
        found = ", and ".join(f"{space!r} {where}" for space, where in users.items())
        flag("space", f"The files' names give more than one template space: {found}. {_REMEDY}")


def same_template(first: str, second: str) -> bool:
    """Tell whether two names may stand for one template, as MNI152 and MNI152NLin6Asym may."""
    shorter, longer = sorted((first.casefold(), second.casefold()), key=len)
    return longer.startswith(shorter)


def check_overlap(positions: Floats, brain: Flags, affine: Floats) -> None:
    """Stop if an atlas's voxels, (n, 3) in millimetres, do not lie on a 3D image's brain.

    A small field of view misses part of the atlas too, but moving it would cover no more.
    """
    from slacc.connectivity.parcellation import inside  # nibabel is slow to import

    sample = positions[:: 1 + len(positions) // _SAMPLE]
    centre = affine[:3] @ [*(each.mean() for each in brain.nonzero()), 1]
    shift = centre - sample.mean(axis=0)
    overlap = inside(sample, brain, affine).mean()
    gain = inside(sample + shift, brain, affine).mean() - overlap
    if overlap < _LEAST_OVERLAP or (gain > _MOST_GAIN and np.linalg.norm(shift) > _FAR):
        flag(
            "space",
            f"The brain is not in the atlas's space: it covers {overlap:.0%} of the atlas, and "
            f"their centres are {np.linalg.norm(shift):.0f} mm apart. {_REMEDY}",
        )


def lattice_of(affine: Floats) -> str:
    """Describe where a grid's voxels lie, whatever its extent and the order of its axes.

    The text has the voxels' size, and after a space their directions and their offset.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    directions = np.abs(affine[:3, :3] / sizes)
    offsets = np.abs((np.linalg.inv(affine)[:3, 3] + 0.5) % 1 - 0.5)
    parts = [sizes, np.append(np.sort(directions, axis=None), np.sort(offsets))]
    return " ".join(",".join(f"{value:.2f}" for value in np.sort(part)) for part in parts)


def check_grids(lattices: Mapping[str, str], scans: pd.DataFrame) -> Iterator[str]:
    """Find the sites at which most participants have a grid of their own, as in native space."""
    scans = scans.loc[[*lattices]].assign(lattice=lattices).drop_duplicates(["site", "participant"])
    for site, grids in scans.groupby("site")["lattice"]:
        sizes = {grid.split()[0] for grid in grids}
        if grids.nunique() - len(sizes) >= max(len(grids) / 2, 3):
            yield finding(
                "space",
                f"The images of the site {site!r} are each turned or shifted in their own way, "
                f"as in native space. Those in a template share one grid. {_REMEDY}",
            )
