"""Write and read the model file, which is a NumPy archive of plain arrays and one JSON header.

Every release must open every earlier format. To change what is stored, raise `FORMAT_VERSION`,
convert older content in `_migrated`, and add a file of the new format to tests/fixtures.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np

from slacc import __version__, limits
from slacc._files import PathLike, atomic
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.kinds import MATRIX_LOG
from slacc.model.correction.pooled import REACH, PooledCorrection
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.design import Design, variables
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import Removal
from slacc.model.measures.correlation import Congruences
from slacc.model.measures.logarithm import MatrixLog
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, Notes

# A file stores each field of a model's parts that is an array, under the name of the field.
_STORED_AS = {"participants": "people", "objectives": "objective"}
_IN_HEADER = ("options", "sites", "design", "notes", "whole")
# An array's name in the file begins with that of the field that holds its object, as in
# "frame.slopes". These fields have no group of their own, and share that of their owner.
_UNGROUPED = ("parameters", "sampling", "offsets", "edges", "correlation")

FORMAT = "slacc-model"
NORMS = "slacc-norms"
FORMAT_VERSION = 4
_HOLDS = {FORMAT: "a SLACC model", NORMS: "a file of norms"}

_Part = TypeVar("_Part")
_SECOND = "second/"  # begins the names of the arrays of matrix-log's second model
_UNLIMITED = 1e100


def write(path: PathLike, fitted: Fitted, origin: dict[str, Any] | None = None) -> None:
    """Write a fitted model to a file, completely or not at all.

    `origin` identifies the command that wrote it, which alone may replace it unasked.
    """
    write_archive(path, FORMAT, *_contents(fitted), origin)


def read(path: PathLike) -> Fitted:
    """Read and check a model file of any format up to the current one."""
    return read_archive(path, FORMAT, lambda *found: _rebuild(*_migrated(*found)))


def write_archive(
    path: PathLike, format: str, header: dict[str, Any], arrays: dict[str, Any], origin: Any
) -> None:
    """Write the header and the arrays of a model, or of norms."""
    versions = {"format_version": FORMAT_VERSION, "written_by": __version__}
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    header = {"format": format, **versions, "origin": origin or {}, "shapes": shapes, **header}
    text = json.dumps(header, default=lambda value: np.asarray(value).tolist())
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read_archive(path: PathLike, format: str, rebuild: Callable[..., _Part]) -> _Part:
    """Read a file of this `format`, and `rebuild` it from its header, arrays and version."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                zipped: Any = archive.zip
                size = sum(member.file_size for member in zipped.infolist())
                limits.check(size, limits.MODEL_BYTES, "bytes", "It")
                if (broken := zipped.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != format:
                raise ValueError(f"it holds {_HOLDS.get(header['format'], 'something else')}")
            for name, shape in header.get("shapes", {}).items():
                if [*arrays[name].shape] != shape:
                    raise ValueError(f"{name} has the shape {arrays[name].shape}")
            if (version := header["format_version"]) <= FORMAT_VERSION:
                return rebuild(header, arrays, version)
        except Exception as error:  # Damage surfaces in zipfile, NumPy or JSON, as any error.
            raise InputError(f"{path} is damaged, or is not {_HOLDS[format]}: {error}") from None
    raise InputError(
        f"{path} has format version {version}, which is newer than this release reads "
        f"({FORMAT_VERSION}). Upgrade slacc-connectome."
    )


def header_of(path: PathLike) -> dict[str, Any]:
    """Read only the header of a model or of norms. It is empty for any other file."""
    with suppress(Exception), np.load(path, "r", allow_pickle=False) as archive:
        return dict(json.loads(str(archive["header"])))
    return {}


def holds_norms(path: PathLike) -> bool:
    """Tell whether a file holds norms, and not a model."""
    return header_of(path).get("format") == NORMS


def unflatten(arrays: Mapping[str, Any], kind: Any, group: str, **given: Any) -> Any:
    """Build a dataclass from a group's arrays, with the dataclasses that it holds.

    A field that is named in `given` takes that value instead, however deep it lies.
    """
    types = get_type_hints(kind)
    values = {}
    for name in (each.name for each in fields(kind)):
        if name in given:
            values[name] = given[name]
        elif is_dataclass(types[name]):
            own_group = group if name in _UNGROUPED else name
            values[name] = unflatten(arrays, types[name], own_group, **given)
        else:
            values[name] = array = arrays[f"{group}.{_STORED_AS.get(name, name)}"]
            positive = name.endswith(("_variances", "scales", "gains"))
            if not np.isfinite(array).all() or (positive and (array <= 0).any()):
                raise ValueError(f"{group}.{name} holds impossible values")
    return kind(**values)


def _flatten(part: Any, group: str = "model") -> dict[str, Any]:
    """Return the arrays of a model, or of one of its parts, under their names in the file."""
    group = "sparse" if isinstance(part, SparseCorrection) else group
    arrays: dict[str, Any] = {}
    for name in (each.name for each in fields(part) if each.name not in _IN_HEADER):
        if is_dataclass(value := getattr(part, name)):
            arrays |= _flatten(value, group if name in _UNGROUPED else name)
        elif isinstance(value, np.ndarray | float):
            arrays[f"{group}.{_STORED_AS.get(name, name)}"] = value
    return arrays


def design_of(header: dict[str, Any]) -> Design:
    """Rebuild and check the design that a file's header holds."""
    terms = [tuple(term) for term in header["design"]["terms"]]
    variables(terms)  # refuses any function that is not listed
    design = Design(**header["design"] | {"terms": terms})
    if set(design.states) != {expression for term in terms for expression in term}:
        raise ValueError("its formula does not match what was fitted for it")
    return design


def _rebuild(header: dict[str, Any], arrays: Mapping[str, Any]) -> Fitted:
    """Rebuild a model. Raise ValueError or KeyError if its parts do not belong together."""
    design = design_of(header)
    params = header["params"]
    if not isinstance(params["init"], str):
        params["init"] = np.array(params["init"])
    options = ModelOptions.of(params)
    options.check_for(n_regions := len(arrays["model.patterns"]))
    limits.check(n_regions, limits.REGIONS, "regions", "It")
    layout = Layout(n_regions, options.models_diagonal)
    sizes = len(header["sites"]), layout.n_edges
    if sizes != (len(arrays["model.counts"]), len(arrays["model.mean"])):
        raise ValueError("its sites or its edges do not fit its arrays")
    build = partial(unflatten, arrays)
    pooled = None
    if header["sparse"]:
        pooled = build(SparseCorrection, "sparse")
    elif header["pooled"]:
        shared = {"patterns": arrays["model.patterns"], "varying": arrays["model.varying"]}
        pooled = build(PooledCorrection, "pooled", layout=layout, **shared)
    if header["measure"] == MATRIX_LOG:
        own = {k.removeprefix(_SECOND): v for k, v in arrays.items() if k.startswith(_SECOND)}
        measure = MatrixLog(header["second"] and _rebuild(header["second"], own))
    else:
        congruences = build(Congruences, "congruences") if header["congruences"] else None
        measure = build(MEASURES[header["measure"]], "measure", congruences=congruences)
    return build(
        Fitted,
        "model",
        options=options,
        sites=np.array(header["sites"], dtype=str),
        design=design,
        measure=measure,
        pooled=pooled,
        removal=build(Removal, "removal") if design.n_removed else None,
        notes=Notes(**{each.name: header[each.name] for each in fields(Notes)}),
    )


def _contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of a model, with those of any second model."""
    params = vars(fitted.options)
    if isinstance(params["random_state"], np.random.RandomState):
        params = params | {"random_state": None}
    arrays = _flatten(fitted)
    measure = fitted.measure
    second = None
    if isinstance(measure, MatrixLog) and measure.whole is not None:
        second, further = _contents(measure.whole)
        arrays |= {_SECOND + name: array for name, array in further.items()}
    header = {
        "params": params,
        "design": asdict(fitted.design),
        # These say which arrays there are.
        "pooled": fitted.pooled is not None,
        "sparse": isinstance(fitted.pooled, SparseCorrection),
        "congruences": "congruences.products" in arrays,
        "measure": MATRIX_LOG if isinstance(measure, MatrixLog) else measure.name,
        "sites": fitted.sites,
        "second": second,
        **vars(fitted.notes),
    }
    return header, arrays


def _migrated(
    header: dict[str, Any], arrays: dict[str, Any], version: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Convert the contents of a file of an earlier format to the current one, step by step."""
    if version <= 1:
        header["params"] |= {"measure": "as-given", "missing": "error", "unknown_sites": "error"}
        header |= {"measure": "as-given", "companion": None, "columns": None, "profiles": {}}
        header["sample_size"] = int(arrays["model.counts"].sum())
    if version <= 1 and header["pooled"]:  # Each scan was from another participant.
        counts = arrays["training.counts"]
        added = {"people": counts, "effective": counts, "repeats": 0 * counts}
        added["scan_noise"] = added["person_noise"] = np.diag(1 / counts)
        for name in ("edge", "axis", "mode"):
            added[f"{name}_changes"] = np.zeros(arrays[f"training.{name}_squares"].shape[1])
        arrays |= {f"training.{name}": array for name, array in added.items()}
    if version <= 2:
        header |= {"sparse": False, "congruences": False, "extrapolates": True}
    if version <= 3:
        header["non_negative"] = False
        header["params"]["fit_on"] = (header["reading"] or {}).get("recipe", {}).get("fit_on")
        arrays["pooled.reach"] = np.array(_UNLIMITED if header["extrapolates"] else REACH)
        if header["representation"] == MATRIX_LOG or header["companion"]:
            header |= {"measure": MATRIX_LOG, "second": None}
        if header["companion"]:
            own = {k.split("/")[1]: v for k, v in arrays.items() if k.startswith("companion/")}
            header["second"], own = _migrated(header["companion"], own, version)
            arrays |= {_SECOND + name: array for name, array in own.items()}
    return header, arrays
