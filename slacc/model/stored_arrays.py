"""The arrays of a model file: their names and shapes, to and from the objects that hold them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from slacc import limits
from slacc.connectivity.edges import Layout
from slacc.model.fitted import Fitted
from slacc.model.formula.design import Design
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import AsGiven, Correction
from slacc.model.measures.congruence import Congruences
from slacc.model.measures.correlation import Correlation
from slacc.model.measures.counts import Sparse
from slacc.model.measures.covariance import Covariance
from slacc.model.measures.offsets import Offsets
from slacc.model.measures.spectrum import Spectrum
from slacc.model.parameters import Parameters
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.harmonizer import PooledMap
from slacc.model.pooled.sparse import EdgeModel, SparseCorrection
from slacc.model.pooled.summaries import Summaries
from slacc.model.regression import Sampling

# Each array's dimensions: V regions, L patterns, p edges, m entries with the diagonal, r axes,
# k covariate columns, M sites of which T were trained on, and q = M + k.
_PARAMETERS = "patterns:VL coef:qL latent_variances:ML noise_variances:M"
_MODEL = "mean:p varying:p counts:M"
_POOLED = "means:Mp axis_scales:Mr edge_scales:Mp"
_FRAME = (
    "rotation:Lr axis_variances:r region_axes:VV covariate_center:k slopes:kp slope_covariance:kk"
)
_TRAINING = (
    "means:Tp edge_squares:Tp axis_squares:Tr mode_squares:Tm span_sizes:T21 axis_sizes:T2r "
    "remainder_sizes:T21 region_sizes:T2V edge_sizes:T2p edge_changes:p axis_changes:r "
    "mode_changes:m"
)
_SAMPLING = (
    "counts:T people:T effective:T freedom:T repeats:T covariates:Tk scan_noise:TT person_noise:TT"
)
_OFFSETS = (
    "groups:# covariate_center:k slopes:k# slope_covariance:kk means:M# raw_means:T# squares:T# "
    "changes:#"
)
_SPARSE_SITES = "gains:M presence:Mp means:Mp scales:Mp"
_SPARSE_EDGES = (
    "positive: sizes:p censored:p gain_slopes:k covariate_center:k slopes:kp groups:p scans:p "
    "center:p deviation:p spread:p coupling:"
)
_CONGRUENCES = "products:MVV spectrum_shifts:MV"

_Group = tuple[str, str, object]  # a prefix, the arrays' dimensions, and the object that has them


def flatten(fitted: Fitted) -> dict[str, Any]:
    groups: list[_Group] = [("model", _PARAMETERS, fitted.parameters), ("model", _MODEL, fitted)]
    groups += _correction_groups(fitted.pooled) + _measure_groups(fitted.measure)
    return {
        f"{group}.{name}": getattr(holder, name)
        for group, table, holder in groups
        for name in _dimensions(table)
    }


def description(fitted: Fitted) -> dict[str, Any]:
    """Return what the header must say for `rebuild` to know which arrays there are."""
    return {
        "pooled": fitted.pooled is not None,
        "sparse": isinstance(fitted.pooled, SparseCorrection),
        "extrapolates": isinstance(fitted.pooled, PooledMap) and fitted.pooled.extrapolates,
        "congruences": any(group == "congruences" for group, *_ in _measure_groups(fitted.measure)),
        "measure": fitted.measure.name,
    }


def _correction_groups(pooled: Correction | None) -> list[_Group]:
    if pooled is None:
        return []
    if isinstance(pooled, SparseCorrection):
        return [("sparse", _SPARSE_SITES, pooled), ("sparse", _SPARSE_EDGES, pooled.edges)]
    return [
        ("pooled", _POOLED, pooled),
        ("frame", _FRAME, pooled.frame),
        ("training", _TRAINING, pooled.training),
        ("training", _SAMPLING, pooled.training.sampling),
    ]


def _measure_groups(measure: AsGiven) -> list[_Group]:
    def offsets(group: str, each: Offsets) -> list[_Group]:
        return [(group, _OFFSETS, each), (group, _SAMPLING, each.sampling)]

    if isinstance(measure, Sparse):
        return [("measure", "bounds:2", measure)]
    if isinstance(measure, Covariance):
        return _measure_groups(measure.correlation) + offsets("variances", measure.variances)
    if not isinstance(measure, Correlation):
        return []
    groups: list[_Group] = [
        ("measure", "typical:VV", measure),
        ("spectrum", "axes:VV", measure.spectrum),
        *offsets("spectrum", measure.spectrum.offsets),
        *offsets("logarithm", measure.logarithm),
    ]
    if measure.congruences is not None:
        groups.append(("congruences", _CONGRUENCES, measure.congruences))
    return groups


def rebuild(arrays: Mapping[str, Any], header: dict[str, Any], design: Design) -> Fitted:
    """Raises ValueError or KeyError for arrays that do not belong together."""
    take = _Checked(arrays, _sizes(arrays, header))
    parameters, model = Parameters(**take("model", _PARAMETERS)), take("model", _MODEL)
    pooled: Correction | None = None
    if header["sparse"]:
        edges = EdgeModel(**take("sparse", _SPARSE_EDGES))
        pooled = SparseCorrection(edges, **take("sparse", _SPARSE_SITES))
    elif header["pooled"]:
        shared = _models_diagonal(header), model["varying"], parameters.patterns
        training = Summaries(Sampling(**take("training", _SAMPLING)), **take("training", _TRAINING))
        frame = Frame(*shared, **take("frame", _FRAME))
        arrays = take("pooled", _POOLED)
        pooled = PooledMap(frame, training, **arrays, extrapolates=header["extrapolates"])
    measure = _rebuild_measure(header["measure"], take, header["congruences"])
    sites = np.array(header["sites"], dtype=str)
    return Fitted(parameters, sites, design=design, measure=measure, pooled=pooled, **model)


def _rebuild_measure(name: str, take: "_Checked", congruences: bool) -> AsGiven:
    def offsets(group: str, features: str) -> Offsets:
        sampling = Sampling(**take(group, _SAMPLING))
        return Offsets(sampling=sampling, **take(group, _OFFSETS.replace("#", features)))

    if name == Sparse.name:
        return Sparse(**take("measure", "bounds:2"))
    if name not in (Correlation.name, Covariance.name):
        return MEASURES[name]()
    correlation = Correlation(
        spectrum=Spectrum(offsets=offsets("spectrum", "V"), **take("spectrum", "axes:VV")),
        logarithm=offsets("logarithm", "m"),
        congruences=Congruences(**take("congruences", _CONGRUENCES)) if congruences else None,
        **take("measure", "typical:VV"),
    )
    if name == Correlation.name:
        return correlation
    return Covariance(correlation, offsets("variances", "V"))


def _models_diagonal(header: dict[str, Any]) -> bool:
    separate = MEASURES[header["measure"]].separate_diagonal
    return header["params"]["include_diagonal"] and not separate


def from_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """Add what format 1 had no need of: everyone in it had one scan."""
    if "training.counts" not in arrays:
        return arrays
    design = (arrays[f"training.{name}"] for name in ("counts", "freedom", "covariates"))
    added = dict(vars(Sampling.independent(*design)))
    for name in ("edge", "axis", "mode"):
        added[f"{name}_changes"] = np.zeros(arrays[f"training.{name}_squares"].shape[1])
    return arrays | {f"training.{name}": array for name, array in added.items()}


def _dimensions(table: str) -> dict[str, str]:
    return dict(entry.split(":") for entry in table.split())


def _sizes(arrays: Mapping[str, Any], header: dict[str, Any]) -> dict[str, int]:
    regions = len(arrays["model.patterns"])
    limits.check(regions, limits.REGIONS, "regions", "It")
    return {
        "1": 1,
        "2": 2,
        "V": len(header["regions"]) if header["regions"] else regions,
        "p": Layout(regions, _models_diagonal(header)).n_edges,
        "m": Layout(regions, diagonal=True).n_edges,
        "M": len(header["sites"]),
        "k": len(header["covariate_names"]),
        "q": len(header["sites"]) + len(header["covariate_names"]),
    }


@dataclass(frozen=True)
class _Checked:
    arrays: Mapping[str, Any]
    sizes: dict[str, int]  # grows with each new dimension

    def __call__(self, group: str, table: str) -> dict[str, Any]:
        taken = {}
        for name, dimensions in _dimensions(table).items():
            taken[name] = array = self.arrays[f"{group}.{name}"]
            found = zip(dimensions, array.shape, strict=False)
            fits = all(self.sizes.setdefault(dimension, size) == size for dimension, size in found)
            if array.ndim != len(dimensions) or not fits:
                raise ValueError(f"{group}.{name} has the shape {array.shape}")
            positive = name.endswith(("_variances", "scales", "gains"))
            if not np.isfinite(array).all() or (positive and (array <= 0).any()):
                raise ValueError(f"{group}.{name} holds impossible values")
        return taken
