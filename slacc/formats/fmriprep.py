"""The files that fMRIPrep writes beside a preprocessed image."""

import re
from pathlib import Path

_IMAGE = re.compile(r"(.*)_desc-preproc_bold\.nii(\.gz)?")
_OF_SPACE = re.compile(r"_(space|cohort|res|den)-[^_]+")


def beside(image: str, role: str) -> str:
    """Its "mask" or its "confounds", or nothing."""
    if not (match := _IMAGE.fullmatch(Path(image).name)):
        return ""
    if role == "mask":
        names = [f"{match[1]}_desc-brain_mask.nii{end}" for end in (".gz", "")]
    else:
        run = _OF_SPACE.sub("", match[1])
        names = [f"{run}_desc-confounds_{end}.tsv" for end in ("timeseries", "regressors")]
    return next((str(path) for path in map(Path(image).with_name, names) if path.is_file()), "")
