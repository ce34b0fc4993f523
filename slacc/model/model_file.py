"""The model file: a NumPy archive of plain arrays and one JSON header.

Every release must open every earlier format. To change what is stored, raise `FORMAT_VERSION`,
convert older content in `_current`, and add a file of the new format to tests/fixtures.
"""

import json
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from slacc import __version__, limits
from slacc._files import PathLike, atomic
from slacc.exceptions import InputError
from slacc.model import stored_arrays
from slacc.model.fitted import Fitted
from slacc.model.formula.design import Design, variables
from slacc.model.options import solver_settings

FORMAT, FORMAT_VERSION = "slacc-model", 3

# The estimator's attributes that the header holds, under their names without underscores.
NOTES = (
    "covariate_names_",
    "log_likelihood_",
    "degrees_of_freedom_",
    "n_iter_",
    "converged_",
    "regions_",
    "input_kind_",
    "representation_",
    "_reading",
    "_sample_size",
    "_columns",
    "_profiles",
)
_COMPANION = "companion/"
_DAMAGE = (
    *(ValueError, KeyError, TypeError, AttributeError, IndexError, EOFError, OSError),
    *(RuntimeError, MemoryError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error),
)


class _NewerFormatError(Exception):
    pass


@dataclass(frozen=True)
class Saved:
    params: dict[str, Any]
    fitted: Fitted
    attributes: dict[str, Any]  # NOTES, and objective_
    companion: "Saved | None"


def write(path: PathLike, saved: Saved) -> None:
    header, arrays = _contents(saved)
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
    } | header
    text = json.dumps(header, default=lambda value: np.asarray(value).tolist())
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read(path: PathLike) -> Saved:
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                size = sum(member.file_size for member in zipped.infolist())
                limits.check(size, limits.MODEL_BYTES, "bytes", "It")
                if (broken := zipped.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _restore(*_current(dict(archive)))
        except _NewerFormatError as error:
            raise InputError(f"{path} {error}") from None
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged, or is not a SLACC model: {error}") from None


def _contents(saved: Saved) -> tuple[dict[str, Any], dict[str, Any]]:
    params, fitted = saved.params, saved.fitted
    if isinstance(params["random_state"], np.random.RandomState):
        params = params | {"random_state": None}
    arrays = stored_arrays.flatten(fitted) | {"model.objective": saved.attributes["objective_"]}
    companion, further = _contents(saved.companion) if saved.companion else (None, {})
    header = {
        "params": params,
        "design": asdict(fitted.design),
        **stored_arrays.description(fitted),
        "sites": fitted.sites,
        "companion": companion,
        **{name.strip("_"): saved.attributes[name] for name in NOTES},
    }
    return header, arrays | {_COMPANION + name: array for name, array in further.items()}


def _current(arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, as the current format has them."""
    header = json.loads(str(arrays.pop("header")))
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] > FORMAT_VERSION:
        raise _NewerFormatError(
            f"has format version {header['format_version']}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade slacc-connectome."
        )
    if header["format_version"] == 1:
        header["params"] |= {"measure": "as-given", "missing": "error", "unknown_sites": "error"}
        header |= {"measure": "as-given", "companion": None, "columns": None, "profiles": {}}
        header["sample_size"] = int(arrays["model.counts"].sum())
        arrays = stored_arrays.from_format_1(arrays)
    if header["format_version"] <= 2:
        for each in filter(None, (header, header["companion"])):
            each |= {"sparse": False, "congruences": False, "extrapolates": True}
    return header, arrays


def _restore(header: dict[str, Any], arrays: dict[str, Any]) -> Saved:
    terms = [tuple(term) for term in header["design"]["terms"]]
    variables(terms)  # refuses any function that is not listed
    if set(header["design"]["states"]) != {expression for term in terms for expression in term}:
        raise ValueError("its formula does not match what was learned for it")
    fitted = stored_arrays.rebuild(arrays, header, Design(terms, header["design"]["states"]))
    params = header["params"]
    solver_settings(params, len(fitted.parameters.patterns))
    if not isinstance(params["init"], str):
        params["init"] = np.array(params["init"])
    attributes = {name: header[name.strip("_")] for name in NOTES}
    companion = None
    if header["companion"] is not None:
        own = {k.removeprefix(_COMPANION): v for k, v in arrays.items() if k.startswith(_COMPANION)}
        companion = _restore(header["companion"], own)
    return Saved(params, fitted, attributes | {"objective_": arrays["model.objective"]}, companion)
