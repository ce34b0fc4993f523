"""Learn the pooled map, extend it to a new site, and apply it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slacc._utils import Flags, Floats
from slacc.model.observations import Observations
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.shrinkage import rescale_within
from slacc.model.pooled.site_means import shrunk_means
from slacc.model.pooled.site_scales import shrunk_scales
from slacc.model.pooled.summaries import Summaries, summarize

_REACH = 4  # mean absolute residuals, or 3.2 standard deviations of a normal variable


@dataclass(frozen=True)
class PooledMap:
    frame: Frame
    training: Summaries  # the prior for sites that are added later
    means: Floats  # (M, p)
    axis_scales: Floats  # (M, r)
    edge_scales: Floats  # (M, p)
    extrapolates: bool = False  # models of formats 1 and 2 rescale residuals of any size

    @classmethod
    def learn(
        cls, data: Observations, patterns: Floats, noise_variances: Floats, varying: Flags
    ) -> "PooledMap":
        frame = Frame.learn(data, patterns, noise_variances, varying)
        sites = summarize(data, frame)
        scales = shrunk_scales(sites, frame, data.head_counts / data.head_counts.sum())
        return cls(frame, sites, shrunk_means(sites, frame), *scales)

    def with_site(self, data: Observations) -> "PooledMap":
        """Append the one site in `data`, shrunk together with the training sites."""
        sites = self.training.joined(summarize(data, self.frame, self.training))
        people = self.training.sampling.people
        weights = np.append(people / people.sum(), 0)
        axis_scales, edge_scales = shrunk_scales(sites, self.frame, weights)
        return replace(
            self,
            means=np.vstack([self.means, shrunk_means(sites, self.frame)[-1]]),
            axis_scales=np.vstack([self.axis_scales, axis_scales[-1]]),
            edge_scales=np.vstack([self.edge_scales, edge_scales[-1]]),
        )

    def harmonize(self, data: Observations, weights: Floats) -> Iterator[tuple[slice, Floats]]:
        """Blocks of centred edges, moved to the average of the sites under `weights`, (M,)."""
        frame, target = self.frame, weights @ self.means
        axis_ratios = weights @ self.axis_scales / self.axis_scales
        edge_ratios = weights @ self.edge_scales / self.edge_scales
        sizes = self.edge_sizes
        axis_reach = _REACH * np.sqrt(2 / np.pi * frame.axis_variances) * self.axis_scales
        site_sizes = np.maximum(self.edge_scales @ sizes, np.finfo(float).tiny)
        overall = (weights @ site_sizes / site_sizes)[:, None]
        for rows, block in data.centered_blocks():
            site, effects = data.site[rows], frame.effects(data.covariates[rows])
            scores, remainder = frame.split((block - effects - self.means[site]) * frame.varying)
            if self.extrapolates:
                scores = scores * axis_ratios[site]
                remainder = remainder * edge_ratios[site]
            else:
                scores = rescale_within(scores, axis_ratios[site], axis_reach[site], overall[site])
                reach = _REACH * sizes * self.edge_scales[site]
                remainder = rescale_within(remainder, edge_ratios[site], reach, overall[site])
            yield rows, target + effects + scores @ frame.axes.T + remainder

    @property
    def edge_sizes(self) -> Floats:
        """(p,): each edge's mean absolute residual outside the axes, over the training scans."""
        return self.training.edge_sizes[:, 0].sum(axis=0) / self.training.sampling.counts.sum()
