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
from slacc.model.measures.correlation import Correlation
from slacc.model.measures.offsets import Offsets
from slacc.model.measures.spectrum import Spectrum
from slacc.model.parameters import Parameters
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.harmonizer import PooledMap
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


def flatten(fitted: Fitted) -> dict[str, Any]:
    groups: list[tuple[str, str, object]] = [
        ("model", _PARAMETERS, fitted.parameters),
        ("model", _MODEL, fitted),
    ]
    if (pooled := fitted.pooled) is not None:
        groups += [("pooled", _POOLED, pooled), ("frame", _FRAME, pooled.frame)]
        groups += [("training", _TRAINING, pooled.training)]
        groups += [("training", _SAMPLING, pooled.training.sampling)]
    if isinstance(measure := fitted.measure, Correlation):
        groups += [("measure", "typical:VV", measure), ("spectrum", "axes:VV", measure.spectrum)]
        for name, each in (
            ("spectrum", measure.spectrum.offsets),
            ("logarithm", measure.logarithm),
        ):
            groups += [(name, _OFFSETS, each), (name, _SAMPLING, each.sampling)]
    return {
        f"{group}.{name}": getattr(holder, name)
        for group, table, holder in groups
        for name in _dimensions(table)
    }


def rebuild(arrays: Mapping[str, Any], header: dict[str, Any], design: Design) -> Fitted:
    """Raises ValueError or KeyError for arrays that do not belong together."""
    take = _Checked(arrays, _sizes(arrays, header))
    parameters, model = Parameters(**take("model", _PARAMETERS)), take("model", _MODEL)
    pooled = None
    if header["pooled"]:
        shared = header["params"]["include_diagonal"], model["varying"], parameters.patterns
        training = Summaries(Sampling(**take("training", _SAMPLING)), **take("training", _TRAINING))
        frame = Frame(*shared, **take("frame", _FRAME))
        pooled = PooledMap(frame, training, **take("pooled", _POOLED))

    def offsets(group: str, features: str) -> Offsets:
        sampling = Sampling(**take(group, _SAMPLING))
        return Offsets(sampling=sampling, **take(group, _OFFSETS.replace("#", features)))

    parts: dict[str, Any] = {}
    if header["measure"] == Correlation.name:
        spectrum = Spectrum(offsets=offsets("spectrum", "V"), **take("spectrum", "axes:VV"))
        parts = {"spectrum": spectrum, "logarithm": offsets("logarithm", "m")}
        parts |= take("measure", "typical:VV")
    measure, sites = MEASURES[header["measure"]](**parts), np.array(header["sites"], dtype=str)
    return Fitted(parameters, sites, design=design, measure=measure, pooled=pooled, **model)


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
        "p": Layout(regions, header["params"]["include_diagonal"]).n_edges,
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
            positive = name.endswith(("_variances", "scales"))
            if not np.isfinite(array).all() or (positive and (array <= 0).any()):
                raise ValueError(f"{group}.{name} holds impossible values")
        return taken
