"""Fit norms to a reference of controls, calibrate their p-values, and score new scans.

A p-value is a scan's rank among the reference's own controls, so it assumes no distribution. Each
of those is scored as a new clinic's patient would be: by norms that were fitted without its site,
and to which that site was then added from a few of its other controls.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._storage import mean_of
from slacc._utils import Flags, Floats, Integers, blocks
from slacc.checking import flag
from slacc.checks.covariates import profile
from slacc.evaluation.prediction import site_groups
from slacc.exceptions import InputError, listed
from slacc.model.column import Column
from slacc.model.design import Design, variables
from slacc.model.inputs import Sample, who
from slacc.model.splits import at_most
from slacc.norms.scores import Blocks, Features, Scorer

LOCAL_CONTROLS = (8, 15, 40)  # The p-values are calibrated for a site with so many controls.
_FEWEST_CONTROLS = 25  # With fewer, no scan could have p < 0.05.
_FOLDS = 8
# What the sites share is learned from at most so many values and scans, and so is each site.
_MOST_VALUES, _MOST_SCANS = 20_000_000, 2000
_MARGIN = 0.15  # of a covariate's range, by which its effect may be extrapolated
# A poor scan has this many times the controls' scatter, or half of their likeness to the mean. It
# also lies this many of their standard deviations away.
_POOR_SCATTER, _POOR_SPREADS = 1.6, 4
# These are the shares of the error rate of a scan's p-value.
_SHARES = {"region_p_fwe": 8, "network_p_fwe": 1, "pattern_p_fwe": 1}


@dataclass(frozen=True)
class Deviations:
    """How some scans deviate from the norms, as `Norms.deviations` returns it.

    A value is NaN for a missing edge or region, and so is every p-value of a scan of poor quality.

    Attributes
    ----------
    edge_z : ndarray of shape (n_scans, n_edges)
        The z of each edge, in the order (1,0), (2,0), (2,1), ...
    region_score, region_p_fwe : ndarray of shape (n_scans, n_regions)
        How unusual each region is, and its p-value, corrected over the scan's regions. A score of 0
        is that of a usual control's most unusual region.
    region_partners : ndarray of shape (n_scans, n_regions, 3)
        The regions to which each is tied, padded with -1. All are -1 if it is rather cut off.
    network_z, network_p_fwe : ndarray of shape (n_scans, n_pairs)
        The same for the mean of all edges, and then for each of `Norms.network_pairs_`.
    pattern_z, pattern_p_fwe : ndarray of shape (n_scans, n_patterns)
        The same for the score on each of `Norms.patterns_`.
    p, smallest_p : ndarray of shape (n_scans,)
        The p-value of the scan as a whole, and the smallest that it could have had.
    poor_quality : ndarray of bool, of shape (n_scans,)
        Whether the whole scan is too noisy, or too unlike a control's, to be assessed.
    """

    edge_z: Floats
    region_score: Floats
    region_p_fwe: Floats
    region_partners: Integers
    network_z: Floats
    network_p_fwe: Floats
    pattern_z: Floats
    pattern_p_fwe: Floats
    p: Floats
    smallest_p: Floats
    poor_quality: Flags


@dataclass(frozen=True)
class Reference:
    """Fitted norms. The methods take samples of modelled values, and flag what is wrong."""

    design: Design
    features: Features
    scorer: Scorer
    # (3, n, 6): each control's `_extremes`, for each number of `LOCAL_CONTROLS`
    null: Floats
    ranges: dict[str, dict[str, Any]]  # the `profile` of each numeric covariate
    sites: dict[str, int] = field(default_factory=dict)  # with their numbers of controls
    members: list[str] = field(default_factory=list)  # the `_digests` of all controls

    @classmethod
    def fit(
        cls, controls: Sample, formula: str | None, patterns: Floats, networks: Integers, is_z: bool
    ) -> "Reference":
        """Learn the norms from one scan of each control. The last three are for `Features`."""
        features = Features(mean_of(controls.edges, has_missing=True), patterns, networks, is_z)
        design = Design.learn(formula, controls.covariates)
        columns = (Column.of(controls.covariates[name]) for name in variables(design.terms))
        ranges = {c.name: profile(c) for c in columns if c.numeric and len(c.levels) > 1}
        one_each = controls.one_each(0, at_each_site=False)
        some = controls.rows(at_most(controls, _MOST_VALUES, one_each, 0, _MOST_SCANS))
        if len(some.sites) < _FEWEST_CONTROLS:
            raise InputError(
                f"The reference has {len(some.sites)} participants, and at least "
                f"{_FEWEST_CONTROLS} are needed. Some hundreds are better."
            )
        values, matrix = features.of(some.edges), design.matrix(some.covariates).to_numpy()
        site = np.unique(some.sites, return_inverse=True)[1]
        null = np.concatenate([*_controls_as_patients(values, site, matrix)], axis=1)
        null = null[:, np.argsort(null[0, :, 0])]  # The order must not show who is who.
        reference = cls(design, features, Scorer.fit(values, site, matrix), null, ranges)
        return reference._with_sites(controls)

    def with_sites(self, controls: Sample) -> "Reference":
        """Check the controls of further sites, and learn each site from its own."""
        if known := sorted(set(controls.sites) & set(self.sites)):
            raise InputError(
                f"The norms already know the site {listed(known)}. Give new ones only."
            )
        self._check_range(controls)
        # This is whether a usual control's edges correlate clearly with the mean's.
        have_a_shape = np.median(self.null[..., -1]) < -0.3
        for name in np.unique(controls.sites):
            mean = mean_of(controls.rows(controls.sites == name).edges, has_missing=True)
            if have_a_shape and np.corrcoef(mean, self.features.typical)[0, 1] < 0.3:
                flag(
                    "region-order",
                    f"The mean matrix of the site {str(name)!r} does not resemble the reference's. "
                    "Its regions are probably in another order, or from another atlas.",
                    name,
                )
        extended = self._with_sites(controls)
        extended._check_sites(controls.sites)
        return extended

    def deviations(self, scans: Sample) -> Deviations:
        """Score scans of known sites. Each result depends on that scan alone."""
        self._check_sites(scans.sites)
        self._check_range(scans)
        if (own := np.isin(self._digests(scans), self.members).sum(axis=1) > 0).any():
            flag(
                "in-reference",
                f"The norms were learned from {who(scans.covariates.index, own)}, who would seem "
                "more usual than they are. Leave them out, or fit norms without them.",
            )
        site = pd.Index(self.sites).get_indexer(pd.Index(scans.sites))
        matrix = self.design.matrix(scans.covariates).to_numpy()
        rows = []
        for part in blocks(*scans.edges.shape):
            features = self.features.of(scans.edges[part])
            scores = self.scorer.score(features, site[part], matrix[part])
            for row, null in enumerate(map(self.null_at, scans.sites[part])):
                rows.append(_assessed({name: each[row] for name, each in scores.items()}, null))
        found = Deviations(**{name: np.array([row[name] for row in rows]) for name in rows[0]})
        if found.poor_quality.any():
            flag(
                "poor-scan",
                f"The scan of {who(scans.covariates.index, found.poor_quality)} is of poor "
                "quality: it is far noisier than the controls', or unlike them throughout. It gets "
                "no p-value. Check its length, its head motion and the order of its regions.",
            )
        return found

    def null_at(self, site: str) -> Floats:
        """Return the controls' `_extremes` with no more local controls than this site has."""
        return self.null[sum(self.sites[site] >= count for count in LOCAL_CONTROLS[1:])]

    def _with_sites(self, controls: Sample) -> "Reference":
        scorer, sites = self.scorer, dict(self.sites)
        one_each = controls.one_each(0)
        for name in np.unique(controls.sites).tolist():
            own = one_each & (controls.sites == name)
            local = controls.rows(at_most(controls, _MOST_VALUES, own, 0, _MOST_SCANS))
            matrix = self.design.matrix(local.covariates).to_numpy()
            scorer = scorer.with_site(self.features.of(local.edges), matrix)
            sites[name] = len(matrix)
        members = sorted({*self.members, *self._digests(controls).ravel().tolist()})
        return replace(self, scorer=scorer, sites=sites, members=members)

    def _check_sites(self, sites: Any) -> None:
        names = np.unique(sites).tolist()
        if unknown := [name for name in names if name not in self.sites]:
            raise InputError(
                f"The norms have not seen the site {listed(unknown)}. Add it from about 15 of its "
                "own controls, with `slacc add-sites` or add_sites."
            )
        if few := [name for name in names if self.sites[name] < LOCAL_CONTROLS[0]]:
            flag(
                "few",
                f"The site {listed(few)} has too few controls ({self.sites[few[0]]}) to tell its "
                f"scanner from a deviation. At least {LOCAL_CONTROLS[0]} are needed, and 15 or "
                "more are better.",
                *few,
            )

    def _check_range(self, scans: Sample) -> None:
        self.design.matrix(scans.covariates)
        for name, known in self.ranges.items():
            column, low, high = Column.of(scans.covariates[name]), known["low"], known["high"]
            beyond = np.maximum(low - column.values, column.values - high) / (high - low)
            if (outside := beyond > 0).any():
                far = beyond > (0 if known["binary"] else _MARGIN)
                flag(
                    "range" if far.any() else "beyond",
                    f"The column {name!r} lies outside the reference's range, {low:.6g} to "
                    f"{high:.6g}, for {column.who(far if far.any() else outside)}, so its norms "
                    "are extrapolated. Check its unit, or use a reference with such participants.",
                    name,
                )

    def _digests(self, scans: Sample) -> Any:
        """Give each scan two checksums, (n, 2): of some rounded edges, and of its site and id."""
        edges = self.scorer.moments["edges"]
        chosen = np.argsort(-edges.spread, kind="stable")[:24]
        ids = [None] * len(scans.sites) if scans.subjects is None else scans.subjects
        found = []
        for scan, site, subject in zip(scans.edges, scans.sites, ids, strict=True):
            steps = np.nan_to_num(4 * (scan[chosen] - edges.mean[chosen]) / edges.spread[chosen])
            rounded = str(np.floor(steps).astype(int).tolist())
            texts = rounded, rounded if subject is None else f"{site}\t{subject}"
            found.append([hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts])
        return np.array(found)


def _controls_as_patients(values: Blocks, site: Integers, matrix: Floats) -> Iterator[Floats]:
    """Yield the `_extremes` of each fold's controls, for each number of `LOCAL_CONTROLS`."""

    def part(rows: Any) -> Blocks:
        return {name: each[rows] for name, each in values.items()}

    rng = np.random.default_rng(0)
    folds = site_groups(site, _FOLDS)
    if np.bincount(folds).max() > 0.6 * len(site):  # Too little would be left without that site.
        folds = rng.permutation(len(site)) % _FOLDS
    for fold in np.unique(folds):
        scorer = Scorer.fit(part(folds != fold), site[folds != fold], matrix[folds != fold])
        for own in (site == each for each in np.unique(site[folds == fold])):
            if own.sum() < 4:
                continue
            rows = rng.permutation(np.flatnonzero(own & (folds == fold)))
            by_count = []
            for count in LOCAL_CONTROLS:
                count = min(count, own.sum() - 1)
                size = min(own.sum() - count, count)  # Each group has other local controls.
                found = []
                for group in np.array_split(rows, -(-len(rows) // size)):
                    others = np.setdiff1d(np.flatnonzero(own), group)
                    local = rng.choice(others, count, replace=False)
                    clinic = scorer.with_site(part(local), matrix[local])
                    found.append(_extremes(clinic.score(part(group), 0 * group, matrix[group])))
                by_count.append(np.vstack(found))
            yield np.array(by_count)


def _extremes(scores: Blocks) -> Floats:
    """Return each scan's highest `cut`, `tied`, `networks` and `patterns`, and its `quality`."""
    kinds = scores["cut"], scores["tied"], np.abs(scores["networks"]), np.abs(scores["patterns"])
    highest = [np.fmax.reduce(each, axis=1, initial=0) for each in kinds]
    return np.column_stack([*highest, scores["quality"]])


def on_one_scale(null: Floats, cut: Floats, tied: Floats) -> Floats:
    """Put both scores of the regions on the scale of the controls' highest, as (2, ...)."""
    low, middle, high = np.quantile(null[:, :2], [0.1, 0.5, 0.9], axis=0)
    return ((np.stack([cut, tied], axis=-1) - middle) / np.maximum((high - low) / 2.56, 1e-9)).T


def _assessed(scores: Blocks, null: Floats) -> dict[str, Any]:
    """Rank one scan among the controls, and return its row of each field of `Deviations`."""
    low, middle, high = np.quantile(null[:, 4:], [0.25, 0.5, 0.75], axis=0)
    least = np.log(_POOR_SCATTER), abs(middle[1]) / 2
    limits = middle + np.maximum(least, _POOR_SPREADS * (high - low) / 1.35)
    poor = bool((scores["quality"] > limits).any())

    def p_values(values: Floats, highest: Floats) -> Floats:
        ranks = 1 + (highest[:, None] >= values).sum(axis=0)
        return np.where(np.isnan(values) | poor, np.nan, ranks / (len(null) + 1))

    cut, tied = on_one_scale(null, scores["cut"], scores["tied"])
    of_controls = on_one_scale(null, null[:, 0], null[:, 1]).max(axis=0)
    p = {
        "region_p_fwe": p_values(np.maximum(cut, tied), of_controls),
        "network_p_fwe": p_values(np.abs(scores["networks"]), null[:, 2]),
        "pattern_p_fwe": p_values(np.abs(scores["patterns"]), null[:, 3]),
    }
    total = sum(share for name, share in _SHARES.items() if p[name].size)
    corrected = [np.fmin.reduce(p[name], initial=1) * total / _SHARES[name] for name in p]
    return p | {
        "edge_z": scores["edges"],
        "region_score": np.maximum(cut, tied),
        "region_partners": np.where((tied > cut)[:, None], scores["partners"], -1),
        "network_z": scores["networks"],
        "pattern_z": scores["patterns"],
        "p": np.nan if poor else min(*corrected, 1),
        "smallest_p": 1 / (len(null) + 1) * total / _SHARES["region_p_fwe"],
        "poor_quality": poor,
    }
