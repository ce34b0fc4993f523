"""Write and read the model file, which is a NumPy archive of plain arrays and one JSON header.

Every release must open every earlier format. To change what is stored, raise `FORMAT_VERSION`,
convert older content in `_migrated`, and add a file of the new format to tests/fixtures.
"""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np

from slacc import __version__, limits
from slacc._files import PathLike, atomic
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.kinds import MATRIX_LOG
from slacc.model.correction.pooled import REACH, Frame, PooledCorrection, Summaries
from slacc.model.correction.shrinkage import Offsets
from slacc.model.correction.sparse import EdgeModel, SparseCorrection
from slacc.model.design import Design, variables
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import AsGiven, Correction, Removal
from slacc.model.measures.correlation import Congruences, Correlation, Spectrum
from slacc.model.measures.covariance import Covariance
from slacc.model.measures.logarithm import MatrixLog
from slacc.model.options import ModelOptions
from slacc.model.posterior import Parameters
from slacc.model.regression import Sampling
from slacc.model.state import Fitted, Notes

# The arrays that a file stores of each class, as name:dimensions with a letter for each dimension:
# V regions, L patterns, p edges, m entries with the diagonal, r axes, # features of any kind,
# k covariate columns of which d are removed, M sites of which T were trained on, and q = M + k.
# A measure lists its own in `arrays`.
_ARRAYS: dict[type, str] = {
    Fitted: "mean:p varying:p counts:M",
    Parameters: "patterns:VL coef:qL latent_variances:ML noise_variances:M",
    PooledCorrection: "means:Mp axis_scales:Mr edge_scales:Mp reach:",
    Frame: "rotation:Lr axis_variances:r region_axes:VV covariate_center:k slopes:kp "
    "slope_covariance:kk",
    Summaries: "means:Tp edge_squares:Tp axis_squares:Tr mode_squares:Tm span_sizes:T21 "
    "axis_sizes:T2r remainder_sizes:T21 region_sizes:T2V edge_sizes:T2p edge_changes:p "
    "axis_changes:r mode_changes:m",
    Sampling: "counts:T people:T effective:T freedom:T repeats:T covariates:Tk scan_noise:TT "
    "person_noise:TT",
    Offsets: "groups:# covariate_center:k slopes:k# slope_covariance:kk means:M# raw_means:T# "
    "squares:T# changes:#",
    SparseCorrection: "gains:M presence:Mp means:Mp scales:Mp",
    EdgeModel: "positive: sizes:p censored:p gain_slopes:k covariate_center:k slopes:kp groups:p "
    "scans:p center:p deviation:p spread:p coupling:",
    Spectrum: "axes:VV",
    Congruences: "products:MVV spectrum_shifts:MV",
    Removal: "center:d slopes:d#",
}
_FIELDS = {"people": "participants"}  # where an array is stored under another name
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
_DAMAGE = (
    *(ValueError, KeyError, TypeError, AttributeError, IndexError, EOFError, OSError),
    *(RuntimeError, MemoryError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error),
)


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
    header = {"format": format, **versions, "origin": origin or {}, **header}
    text = json.dumps(header, default=lambda value: np.asarray(value).tolist())
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read_archive(path: PathLike, format: str, rebuild: Callable[..., _Part]) -> _Part:
    """Read a file of this `format`, and `rebuild` it from its header, arrays and version."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                size = sum(member.file_size for member in zipped.infolist())
                limits.check(size, limits.MODEL_BYTES, "bytes", "It")
                if (broken := zipped.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != format:
                raise ValueError(f"it holds {_HOLDS.get(header['format'], 'something else')}")
            if (version := header["format_version"]) <= FORMAT_VERSION:
                return rebuild(header, arrays, version)
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged, or is not {_HOLDS[format]}: {error}") from None
    raise InputError(
        f"{path} has format version {version}, which is newer than this release reads "
        f"({FORMAT_VERSION}). Upgrade slacc-connectome."
    )


def header_of(path: PathLike) -> dict[str, Any]:
    """Read only the header of a model or of norms. It is empty for any other file."""
    with suppress(*_DAMAGE), np.load(path, "r", allow_pickle=False) as archive:
        return dict(json.loads(str(archive["header"])))
    return {}


def holds_norms(path: PathLike) -> bool:
    """Tell whether a file holds norms, and not a model."""
    return header_of(path).get("format") == NORMS


@dataclass(frozen=True)
class _Builder:
    """Builds the parts of a model from a file's arrays, and checks their shapes and values."""

    arrays: Mapping[str, Any]
    sizes: dict[str, int]  # grows with each new dimension

    def __call__(self, kind: type[_Part], group: str, features: str = "", **others: Any) -> _Part:
        """Build an object from a group's arrays and `others`. `features` is the letter for #."""
        for name, dimensions in _dimensions(kind).items():
            others[_FIELDS.get(name, name)] = array = self.arrays[f"{group}.{name}"]
            found = zip(dimensions.replace("#", features), array.shape, strict=False)
            fits = all(self.sizes.setdefault(dimension, size) == size for dimension, size in found)
            if array.ndim != len(dimensions) or not fits:
                raise ValueError(f"{group}.{name} has the shape {array.shape}")
            positive = name.endswith(("_variances", "scales", "gains"))
            if not np.isfinite(array).all() or (positive and (array <= 0).any()):
                raise ValueError(f"{group}.{name} holds impossible values")
        return kind(**others)


def _flatten(part: object, group: str = "model") -> dict[str, Any]:
    """Return the arrays of a model, or of one of its parts, under their names in the file."""
    group = "sparse" if isinstance(part, SparseCorrection) else group
    names = _dimensions(type(part))
    arrays = {f"{group}.{name}": getattr(part, _FIELDS.get(name, name)) for name in names}
    for name, value in vars(part).items():
        if name != "whole" and (type(value) in _ARRAYS or isinstance(value, AsGiven)):
            arrays |= _flatten(value, group if name in _UNGROUPED else name)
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
    options.check_for(len(arrays["model.patterns"]))
    build = _Builder(arrays, _sizes(arrays, header, options))
    parameters = build(Parameters, "model")
    pooled: Correction | None = None
    if header["sparse"]:
        pooled = build(SparseCorrection, "sparse", edges=build(EdgeModel, "sparse"))
    elif header["pooled"]:
        shared = {"patterns": parameters.patterns, "varying": arrays["model.varying"]}
        pooled = build(
            PooledCorrection,
            "pooled",
            frame=build(Frame, "frame", diagonal=options.models_diagonal, **shared),
            training=build(Summaries, "training", sampling=build(Sampling, "training")),
        )
    measure = _rebuild_measure(header["measure"], build, header)
    features = "m" if isinstance(measure, Correlation | Covariance) else "p"
    return build(
        Fitted,
        "model",
        options=options,
        parameters=parameters,
        sites=np.array(header["sites"], dtype=str),
        design=design,
        measure=measure,
        pooled=pooled,
        removal=build(Removal, "removal", features) if design.n_removed else None,
        objectives=arrays["model.objective"],
        notes=Notes(**{each.name: header[each.name] for each in fields(Notes)}),
    )


def _rebuild_measure(name: str, build: _Builder, header: dict[str, Any]) -> AsGiven:
    """Rebuild a measure from its arrays, with any parts that it holds."""

    def offsets(group: str, features: str) -> Offsets:
        return build(Offsets, group, features, sampling=build(Sampling, group))

    if name == MATRIX_LOG:
        own = {k.removeprefix(_SECOND): v for k, v in build.arrays.items() if k.startswith(_SECOND)}
        return MatrixLog(header["second"] and _rebuild(header["second"], own))
    if name == Covariance.name:
        correlation: Any = _rebuild_measure(Correlation.name, build, header)
        return Covariance(correlation, offsets("variances", "V"))
    if name != Correlation.name:
        return build(MEASURES[name], "measure")
    return build(
        Correlation,
        "measure",
        spectrum=build(Spectrum, "spectrum", offsets=offsets("spectrum", "V")),
        logarithm=offsets("logarithm", "m"),
        congruences=build(Congruences, "congruences") if header["congruences"] else None,
    )


def _dimensions(kind: type) -> dict[str, str]:
    """Return the dimensions of each array that is stored of a class."""
    table = kind.arrays if issubclass(kind, AsGiven) else _ARRAYS[kind]
    return dict(entry.split(":") for entry in table.split())


def _sizes(
    arrays: Mapping[str, Any], header: dict[str, Any], options: ModelOptions
) -> dict[str, int]:
    """Return the sizes that the letters of the arrays' dimensions stand for."""
    regions = len(arrays["model.patterns"])
    limits.check(regions, limits.REGIONS, "regions", "It")
    return {
        "1": 1,
        "2": 2,
        "V": len(header["regions"]) if header["regions"] else regions,
        "p": Layout(regions, options.models_diagonal).n_edges,
        "m": Layout(regions, diagonal=True).n_edges,
        "M": len(header["sites"]),
        "k": len(header["covariate_names"]),
        "q": len(header["sites"]) + len(header["covariate_names"]),
    }


def _contents(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of a model, with those of any second model."""
    params = vars(fitted.options)
    if isinstance(params["random_state"], np.random.RandomState):
        params = params | {"random_state": None}
    arrays = _flatten(fitted) | {"model.objective": fitted.objectives}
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
