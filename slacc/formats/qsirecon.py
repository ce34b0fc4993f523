"""QSIRecon's *_connectivity.mat: a matrix for each atlas and measure, and each atlas's labels."""

from collections.abc import Mapping

from slacc._utils import Floats


def regions_of(
    variable: str, arrays: Mapping[str, Floats], lists: Mapping[str, list[str]]
) -> list[str] | None:
    """The labels of the atlas with which the variable's name begins, or else its ids."""
    ids = {
        name: [f"{value:.0f}" for value in array]
        for name, array in arrays.items()
        if name.endswith("region_ids") and array.ndim == 1
    }
    for suffix, candidates in (("region_labels", lists), ("region_ids", ids)):
        atlases = [name.removesuffix(suffix) for name in candidates if name.endswith(suffix)]
        if fitting := [atlas for atlas in atlases if atlas and variable.startswith(atlas)]:
            labels = candidates[max(fitting, key=len) + suffix]
            if len(set(labels)) == len(labels) == len(arrays[variable]):
                return labels
    return None
