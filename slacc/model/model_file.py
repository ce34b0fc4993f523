"""The model file: a NumPy archive of plain arrays and one JSON header.

Every release must open every earlier format. To change what is stored, raise `FORMAT_VERSION`,
convert older content in `read`, and add a file of the new format to tests/fixtures.
"""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from slacc import __version__, limits
from slacc.connectivity.edges import Layout
from slacc.errors import InputError
from slacc.files import PathLike, atomic
from slacc.model.formula.design import Design, variables
from slacc.model.options import solver_settings
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.harmonizer import PooledMap
from slacc.model.pooled.summaries import Summaries

FORMAT, FORMAT_VERSION = "slacc-model", 1

# Each array's dimensions: V regions, L patterns, p edges, m modes, r axes, k covariate columns,
# M sites of which T were trained on, q = M + k, and i iterations.
_MODEL = {
    "patterns_": "VL",
    "coef_": "qL",
    "latent_variances_": "ML",
    "noise_variances_": "M",
    "mean_": "p",
    "objective_": "i",
    "_varying": "p",
    "_counts": "M",
}
_POOLED = {"means": "Mp", "axis_scales": "Mr", "edge_scales": "Mp"}
_FRAME = {
    "rotation": "Lr",
    "axis_variances": "r",
    "region_axes": "VV",
    "covariate_center": "k",
    "slopes": "kp",
    "slope_covariance": "kk",
}
_TRAINING = {
    "counts": "T",
    "freedom": "T",
    "covariates": "Tk",
    "means": "Tp",
    "edge_squares": "Tp",
    "axis_squares": "Tr",
    "mode_squares": "Tm",
    "span_sizes": "T21",
    "axis_sizes": "T2r",
    "remainder_sizes": "T21",
    "region_sizes": "T2V",
    "edge_sizes": "T2p",
}
_GROUPS = {"model": _MODEL, "pooled": _POOLED, "frame": _FRAME, "training": _TRAINING}
_IN_HEADER = (
    "sites_",
    "covariate_names_",
    "log_likelihood_",
    "degrees_of_freedom_",
    "n_iter_",
    "converged_",
    "regions_",
    "input_kind_",
    "representation_",
    "_reading",
)
_DAMAGE = (
    *(ValueError, KeyError, TypeError, AttributeError, IndexError, EOFError, OSError),
    *(RuntimeError, MemoryError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error),
)


class _NewerFormatError(Exception):
    pass


def write(path: PathLike, params: dict[str, Any], fitted: dict[str, Any]) -> None:
    pooled = fitted["_pooled"]
    sources = {"model": fitted}
    if pooled is not None:
        parts = {"pooled": pooled, "frame": pooled.frame, "training": pooled.training}
        sources |= {group: vars(part) for group, part in parts.items()}
    arrays = {_key(g, name): source[name] for g, source in sources.items() for name in _GROUPS[g]}
    if isinstance(params["random_state"], np.random.RandomState):
        params = params | {"random_state": None}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "params": params,
        "design": asdict(fitted["_design"]),
        "pooled": pooled is not None,
        **{name.strip("_"): fitted[name] for name in _IN_HEADER},
    }
    text = json.dumps(header, default=lambda value: np.asarray(value).tolist())
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The estimator's parameters, and its fitted attributes."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                size = sum(member.file_size for member in zipped.infolist())
                limits.check(size, limits.MODEL_BYTES, "bytes", "It")
                if (broken := zipped.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _restore(archive)
        except _NewerFormatError as error:
            raise InputError(f"{path} {error}") from None
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged, or is not a SLACC model: {error}") from None


def _key(group: str, name: str) -> str:
    return f"{group}.{name.strip('_')}"


def _restore(archive: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    header = json.loads(str(archive["header"]))
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] > FORMAT_VERSION:
        raise _NewerFormatError(
            f"has format version {header['format_version']}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade slacc-connectome."
        )
    params = header["params"]
    groups = _GROUPS if header["pooled"] else {"model": _MODEL}
    arrays = {g: {name: archive[_key(g, name)] for name in names} for g, names in groups.items()}
    _check_arrays(arrays, header)

    fitted = arrays["model"] | {name: header[name.strip("_")] for name in _IN_HEADER}
    solver_settings(params, len(fitted["patterns_"]))
    if not isinstance(params["init"], str):
        params["init"] = np.array(params["init"])
    terms = [tuple(term) for term in header["design"]["terms"]]
    variables(terms)  # refuses any function that is not listed
    if set(header["design"]["states"]) != {expression for term in terms for expression in term}:
        raise ValueError("its formula does not match what was learned for it")
    fitted |= {
        "sites_": np.array(header["sites"], dtype=str),
        "_design": Design(terms, header["design"]["states"]),
        "_pooled": None,
    }
    if header["pooled"]:
        shared = params["include_diagonal"], fitted["_varying"], fitted["patterns_"]
        frame, training = Frame(*shared, **arrays["frame"]), Summaries(**arrays["training"])
        fitted["_pooled"] = PooledMap(frame, training, **arrays["pooled"])
    return params, fitted


def _check_arrays(arrays: dict[str, dict[str, Any]], header: dict[str, Any]) -> None:
    regions = len(arrays["model"]["patterns_"])
    limits.check(regions, limits.REGIONS, "regions", "It")
    sizes = {
        "1": 1,
        "2": 2,
        "V": len(header["regions"]) if header["regions"] else regions,
        "p": Layout(regions, header["params"]["include_diagonal"]).n_edges,
        "m": Layout(regions, diagonal=True).n_edges,
        "M": len(header["sites"]),
        "k": len(header["covariate_names"]),
        "q": len(header["sites"]) + len(header["covariate_names"]),
    }
    for group, members in arrays.items():
        for name, array in members.items():
            dimensions = _GROUPS[group][name]
            found = zip(dimensions, array.shape, strict=False)
            fits = all(sizes.setdefault(dimension, size) == size for dimension, size in found)
            if array.ndim != len(dimensions) or not fits:
                raise ValueError(f"{_key(group, name)} has the shape {array.shape}")
            positive = name.endswith(("variances_", "scales"))
            if not np.isfinite(array).all() or (positive and (array <= 0).any()):
                raise ValueError(f"{_key(group, name)} holds impossible values")
