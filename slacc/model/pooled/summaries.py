"""The per-site sums from which the pooled map is estimated. They hold no subject's values."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from slacc.arrays import Floats
from slacc.model.observations import Observations
from slacc.model.pooled.frame import Frame


@dataclass(frozen=True)
class Summaries:
    """One row per site. A residual is an edge less its site mean and the covariates' effects."""

    counts: Floats  # (M,)
    freedom: Floats  # (M,): residual degrees of freedom
    covariates: Floats  # (M, k): means, less the frame's centre
    means: Floats  # (M, p), adjusted for the covariates
    edge_squares: Floats  # (M, p): sums of squared residuals
    axis_squares: Floats  # (M, r): the same on the pattern axes
    mode_squares: Floats  # (M, V(V+1)/2): the same in the frame's modes
    # Sums, then sums of squares, of the absolute residuals, totalled over:
    span_sizes: Floats  # (M, 2, 1): all the axes, each standardized
    axis_sizes: Floats  # (M, 2, r): one axis
    remainder_sizes: Floats  # (M, 2, 1): all the edges, outside the axes
    region_sizes: Floats  # (M, 2, V): one region's edges, outside the axes
    edge_sizes: Floats  # (M, 2, p): one edge, outside the axes

    def joined(self, other: "Summaries") -> "Summaries":
        names = [field.name for field in fields(self)]
        return Summaries(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


def summarize(data: Observations, frame: Frame, fitted_slopes: int) -> Summaries:
    """One pass over the data. `fitted_slopes` counts the slopes that these subjects estimated."""
    covariates = data.site_means(data.covariates)
    means = data.combine(data.indicators / data.counts) * frame.varying - frame.effects(covariates)
    sums: dict[str, Floats] = {}
    for rows, residuals in data.centered_blocks():
        residuals -= frame.effects(data.covariates[rows])
        residuals -= means[data.site[rows]]
        residuals[:, ~frame.varying] = 0
        for name, values in _terms(residuals, frame):
            by_site = data.indicators[rows].T @ values.reshape(len(values), -1)
            shape = data.n_sites, *values.shape[1:]
            if name not in sums:
                sums[name] = np.zeros(shape)
            sums[name] += by_site.reshape(shape)
    within = data.counts - 1.0
    return Summaries(
        counts=data.counts.astype(float),
        freedom=within * (1 - fitted_slopes / within.sum()),
        covariates=covariates - frame.covariate_center,
        means=means,
        **sums,
    )


def _terms(residuals: Floats, frame: Frame) -> Iterator[tuple[str, Floats]]:
    """Each subject's share of each sum, one at a time to spare memory."""
    yield "mode_squares", frame.to_modes(residuals) ** 2
    yield "edge_squares", residuals**2
    scores, remainder = frame.split(residuals)
    yield "axis_squares", scores**2
    scores, remainder = np.abs(scores) / np.sqrt(frame.axis_variances), np.abs(remainder)
    for name, sizes in (
        ("span_sizes", scores.sum(axis=1, keepdims=True)),
        ("axis_sizes", scores),
        ("remainder_sizes", remainder.sum(axis=1, keepdims=True)),
        ("region_sizes", (frame.incidence @ remainder.T).T),
        ("edge_sizes", remainder),
    ):
        yield name, np.stack([sizes, sizes**2], axis=1)
