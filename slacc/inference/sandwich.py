"""Estimate one effect in many outcomes, with standard errors that assume no equal variances.

The estimate is that of least squares. Its variance is the cluster-robust CR2 (Bell and McCaffrey
2002), with Satterthwaite's degrees of freedom. A joint test divides the squared effects on
orthonormal axes by the sum of their variances, with Box's degrees of freedom.

Families are the independent clusters, and a participant without relatives is a family of one.

Outcomes that are missing in the same scans form a batch, and arrays have the batches on their
first axis. A missing scan is a row of zeros. No n_scans x n_scans matrix is formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError
from slacc.model.inputs import Inputs, as_text

_DEVIATIONS = 100  # With this weight, the means have a ten-thousandth of the say in a slope.
_RANK = 1e-9  # A direction of a design with less of its information left is lost.
_TINY = 1e-8  # a singular value of columns whose length is at most 1
_LEAST_VISIBLE = 0.9  # of an estimate's variance, that the residuals must be able to show
_SHARED_FIT = 8  # outcomes that are missing in the same scans; fewer are fitted one by one
_BATCH_VALUES = 2**19  # in the largest array of the outcomes that are fitted one by one

# Tipton (2015) found that the test holds from 4 degrees of freedom on. Two groups of 3 have that
# many, up to rounding.
FEWEST_FREEDOM = 4 - 1e-6


class Groups:
    """Rows that are grouped by a label. Arrays have the shape (n_batches, n_rows, ...)."""

    def __init__(self, labels: Integers) -> None:
        self.index, self.labels = pd.factorize(labels)
        self.single = len(self.labels) == len(labels)
        rows = np.arange(len(labels))
        self.members = sparse.csr_array((np.ones(len(labels)), (self.index, rows)))

    def sums(self, values: Floats) -> Floats:
        """Add up the rows of each group."""
        if self.single:
            return values
        by_row = values.swapaxes(0, 1)
        sums = self.members @ by_row.reshape(len(by_row), -1)
        return sums.reshape(len(sums), *by_row.shape[1:]).swapaxes(0, 1)

    @cached_property
    def by_size(self) -> list[Integers]:
        """For each size of group, the rows of those groups, with shape (n_groups, size)."""
        order = np.argsort(self.index, kind="stable")
        sizes = np.bincount(self.index)[self.index[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


@dataclass(frozen=True)
class Units:
    """The index of each scan's site, participant and family."""

    site: Integers
    participant: Integers
    family: Integers

    @classmethod
    def of(cls, inputs: Inputs, families: ArrayLike | None = None) -> "Units":
        """Index the scans. A participant whose family is missing or empty has no relatives."""
        site = np.unique(inputs.sites, return_inverse=True)[1]
        participant, names = pd.factorize(inputs.subjects)
        if len(names) == 1:
            raise InputError("All scans are of one participant, so nothing can be tested.")
        given = np.full(len(site), None) if families is None else np.asarray(families, dtype=object)
        if given.shape != site.shape:
            raise InputError(f"families has {given.size} entries, but X has {len(site)} scans.")
        labels = pd.Series(as_text(given)).mask(pd.isna(given) | (as_text(given) == ""))
        family = pd.factorize(labels)[0]
        # A participant who is listed in two families, such as after a move, joins them.
        linked_to = np.where(family >= 0, len(names) + family, participant)
        return cls(site, participant, pd.factorize(connected_sets(participant, linked_to))[0])

    @cached_property
    def participants(self) -> Groups:
        return Groups(self.participant)


@dataclass(frozen=True)
class View:
    """The rows in which a term is estimated: within participants, or between them.

    Within participants, a row is a scan less its participant's mean, so that it does not matter who
    came back. Between them, a row is a participant's mean, so that it does not matter how often.

    The `visits`, (n_scans, k), are terms whose means would only say who dropped out. Between
    participants, their slopes come from further rows: the scans' deviations, with a large weight.
    """

    units: Units
    within: bool
    visits: Floats

    @cached_property
    def clusters(self) -> Groups:
        """The family of each row."""
        first = np.unique(self.units.participants.index, return_index=True)[1]
        families = self.units.family
        means = np.append(families[first], families) if self.visits.size else families[first]
        return Groups(families if self.within else means)

    @property
    def counted(self) -> tuple[slice, int]:
        """The rows that hold a term's variation, and their number less the participants' means."""
        n_participants = len(self.units.participants.labels)
        if self.within:
            return slice(None), len(self.visits) - n_participants
        return slice(n_participants), n_participants

    def rows(self, chosen: Flags) -> "View":
        """Keep some scans, with their indices as they are."""
        units = self.units
        kept = Units(units.site[chosen], units.participant[chosen], units.family[chosen])
        return View(kept, self.within, self.visits[chosen])

    def of(self, values: Floats) -> Floats:
        """Turn complete values, (n_scans, m), into rows."""
        return self.of_known(values[None], np.ones((1, len(values), 1), bool))[0]

    def of_known(self, values: Floats, known: Flags, design: bool = False) -> Floats:
        """Turn batches of values into rows, from the `known` scans, (n_batches, n_scans, 1).

        Of the deviations of a `design`, only what the visits explain is kept. So no other term
        takes its slope from them.
        """
        participants = self.units.participants
        if not known.all() or len(values) < len(known):
            values = np.where(known, values, 0)
        if participants.single and not (self.within or self.visits.size):
            return values
        means = participants.sums(values) / np.maximum(participants.sums(known.astype(float)), 1)
        if not (self.within or self.visits.size):
            return means
        deviations = (values - means[:, participants.index]) * known
        if self.within:
            return deviations
        if design:
            changes = replace(self, within=True).of_known(self.visits[None], known)
            changes = changes @ _whitening(changes)[0]
            deviations = changes @ (changes.mT @ deviations)
        return np.concatenate([means, _DEVIATIONS * deviations], axis=1)


@dataclass(frozen=True)
class Estimates:
    """The tests of one hypothesis, with an entry for each outcome, or NaN if it has no test."""

    along: Floats  # (q, n_outcomes): the effect on orthonormal axes
    scale: Floats  # turns `along` into the effect; NaN for a joint test
    variance: Floats  # of `along`, summed over the axes
    dimensions: Floats  # the degrees of freedom of the numerator
    freedom: Floats  # those of the denominator
    unexplained: Floats  # the sum of the squared residuals
    noise: Floats  # their standard deviation
    # The sign flips need what each of the G clusters adds to the effect, had there been none.
    alone: Floats  # the degrees of freedom of a test of the `scores`, which need no other term
    scores: Floats  # (G, q, n_outcomes), corrected for the other terms' leverage; 0 if untested
    shares: Floats  # (G, n_outcomes): the squared length of the axes in each cluster
    leverages: Floats  # (G, n_outcomes): the part of its own score that a cluster explains
    clusters: Integers  # (G,): the index of each family

    @property
    def effect(self) -> Floats:
        return self.along[0] * self.scale

    @property
    def error(self) -> Floats:
        return np.sqrt(self.variance) * self.scale

    @property
    def f(self) -> Floats:
        return (self.along**2).sum(axis=0) / self.variance

    @property
    def share(self) -> Floats:
        """The partial R^2."""
        explained = (self.along**2).sum(axis=0)
        return explained / (explained + self.unexplained)

    @property
    def p(self) -> Floats:
        return np.maximum(special.fdtrc(self.dimensions, self.freedom, self.f), 1e-300)

    def table(self, unit: float = 1) -> pd.DataFrame:
        """Return the effect with its 95% interval, and the test with its t, or its F if joint.

        The effect of a change by `unit` is standardized by the residuals' standard deviation, which
        is Cohen's d for two groups. A joint test has Cohen's f instead.
        """
        margin = special.stdtrit(self.freedom, 0.975) * self.error
        table = pd.DataFrame({"effect": self.effect, "low": self.effect - margin})
        joint = len(self.along) > 1
        cohens_f = np.sqrt((self.along**2).sum(axis=0) / self.unexplained)
        return table.assign(
            high=self.effect + margin,
            p=self.p,
            statistic=self.f if joint else self.effect / self.error,
            df_effect=self.dimensions,
            df_error=self.freedom,
            standardized=cohens_f if joint else self.effect * unit / self.noise,
        )


@dataclass(frozen=True)
class LinearModel:
    """A regression, and the combinations of its coefficients that are tested together.

    Attributes
    ----------
    view : View
        The rows of the regression.
    columns : ndarray of shape (n_scans, k)
        The design, in columns of length 1 at most. They may repeat one another.
    tested : ndarray of shape (k, q)
        The combinations.
    fewest : float
        The degrees of freedom below which an outcome gets no test.
    """

    view: View
    columns: Floats
    tested: Floats
    fewest: float = FEWEST_FREEDOM

    def rows(self, chosen: Flags, fewest: float | None = None) -> "LinearModel":
        """Return the model that estimates the same effect from some of the scans."""
        view = self.view.rows(chosen)
        return LinearModel(view, self.columns[chosen], self.tested, fewest or self.fewest)

    @cached_property
    def complete(self) -> "Fit":
        """The fit of the outcomes that no scan lacks."""
        return self._fit(np.ones((1, len(self.columns), 1), bool))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a complete outcome's test, or 0 if there is none."""
        return float(self.complete.freedom[0])

    def estimate(self, values: Floats) -> Estimates:
        """Test each column of `values`, (n_scans, n_outcomes), in the scans that have it."""
        missing = np.isnan(values)
        if not missing.any():
            parts = {k: v[0] for k, v in self.complete.test(values[None], self.fewest).items()}
            return Estimates(**parts, clusters=self.view.clusters.labels)
        parts = {}
        for columns, fit in self._fits(missing):
            for name, each in fit.test(values[:, columns].swapaxes(0, 1), self.fewest).items():
                part = parts.setdefault(name, np.empty((*each.shape[1:-1], values.shape[1])))
                part[..., columns] = np.moveaxis(each, 0, -2)
        return Estimates(**parts, clusters=self.view.clusters.labels)

    def _fits(self, missing: Flags) -> Iterator[tuple[Integers, "Fit"]]:
        """Yield fits, each with its outcomes' numbers in the shape (n_batches, batch size)."""
        patterns: dict[bytes, list[int]] = {}
        for column, key in enumerate(np.packbits(missing, axis=0).T):
            patterns.setdefault(key.tobytes(), []).append(column)
        alone = []
        for members in patterns.values():
            if len(members) >= _SHARED_FIT:
                yield np.array([members]), self._fit(~missing[None, :, members[:1]])
            else:
                alone += members
        step = max(1, _BATCH_VALUES // (self._reduced[0].size * self.tested.shape[1]))
        for start in range(0, len(alone), step):
            columns = np.array(alone[start : start + step])
            yield columns[:, None], self._fit(~missing.T[columns, :, None])

    def _fit(self, known: Flags) -> "Fit":
        basis, wanted, possible = self._reduced
        rows = self.view.of_known(basis[None], known, design=True)
        inverse, lost = _whitening(rows)
        estimable = possible & _avoids(wanted, lost)
        turn, triangle = np.linalg.qr(inverse.mT @ wanted)
        scale = triangle[:, :1, 0]
        basis = rows @ inverse
        axes = basis @ turn * np.sign(scale[:, None])
        return Fit(self.view, known, basis, axes, np.abs(scale), estimable)

    @cached_property
    def _reduced(self) -> tuple[Floats, Floats, Flags]:
        """An orthonormal basis of the design, `tested` in its terms, and whether that exists."""
        vectors, lengths, directions = np.linalg.svd(self.columns, full_matrices=False)
        kept = directions[lengths > _TINY]
        rest = np.eye(kept.shape[1]) - kept.T @ kept
        wanted = kept @ self.tested / lengths[: len(kept), None]
        # The padding keeps a place for each axis, even in scans that cannot estimate them all.
        padding = max(0, self.tested.shape[1] - len(kept))
        basis = np.pad(vectors[:, : len(kept)], ((0, 0), (0, padding)))
        return basis, np.pad(wanted, ((0, padding), (0, 0))), _avoids(self.tested, rest[None])


@dataclass(frozen=True)
class Fit:
    """The regressions of some batches of outcomes."""

    view: View
    known: Flags  # (n_batches, n_scans, 1)
    basis: Floats  # (n_batches, n_rows, r): orthonormal, or zero
    axes: Floats  # (n_batches, n_rows, q): what the tested effect adds to the rest of the basis
    scale: Floats  # (n_batches, 1): the effect for each unit on the first axis
    estimable: Flags  # (n_batches,)

    @cached_property
    def adjusted(self) -> tuple[Floats, Floats]:
        """The axes times (I - H)^(-1/2) in each cluster, with and without the effect in H."""
        full, null = np.empty((2, *self.axes.shape))
        for rows in self.view.clusters.by_size:
            basis = self.basis[:, rows]
            axes = self.axes[:, rows]
            rest = np.eye(rows.shape[1]) - basis @ basis.mT
            full[:, rows] = _inverse_root(rest) @ axes
            null[:, rows] = _inverse_root(rest + axes @ axes.mT) @ axes
        return full, null

    @cached_property
    def freedom(self) -> Floats:
        """The degrees of freedom of the chi-square that matches the summed variances.

        With independent errors of variance 1, the scores of clusters g and h have the covariance
        C_gh = [g = h] D_g - B_g B_h'. The result is q^2 over the sum of all their squared entries.
        """
        clusters = self.view.clusters
        adjusted = self.adjusted[0]
        parts = _products(clusters, adjusted, self.basis)  # B
        fitted = parts @ parts.mT
        own = _products(clusters, adjusted, adjusted) - fitted  # C_gg
        stacked = parts.reshape(len(parts), -1, parts.shape[-1])
        total = _squares(own) - _squares(fitted) + _squares(stacked.mT @ stacked)
        # Otherwise the estimate rests on a participant whom the model fits exactly.
        visible = np.linalg.eigvalsh(own.sum(axis=1))[:, 0] >= _LEAST_VISIBLE
        # In a joint test, the smallest group may be the one that varies most, and so decide it.
        burdens = np.linalg.eigvalsh((own @ own).sum(axis=1))
        balance = burdens.mean(axis=1) / np.maximum(burdens[:, -1], _TINY**2)
        return balance * self.axes.shape[2] ** 2 / np.where(visible & self.estimable, total, np.inf)

    def test(self, values: Floats, fewest: float) -> dict[str, Floats]:
        """Test values of shape (n_batches, n_scans, m), and return the fields of `Estimates`."""
        clusters = self.view.clusters
        count = self.axes.shape[2]
        precision = max(float(np.finfo(values.dtype).eps), 1e-13)
        values = np.where(self.known, values, 0).astype(float, copy=False)
        n_known = np.maximum(self.known.sum(axis=1), 1)
        rounding = precision**2 * np.einsum("bnm,bnm->bm", values, values) / n_known
        values -= (values.sum(axis=1) / n_known)[:, None]
        residuals = self.view.of_known(values, self.known)
        along = self.axes.mT @ residuals
        residuals -= self.basis @ (self.basis.mT @ residuals)

        full, null = self.adjusted
        errors = _products(clusters, full, residuals)
        squares = np.einsum("bgqm,bgqm->bgm", errors, errors)
        variance = squares.sum(axis=1)
        # An outcome without any noise is still tested if it has the effect.
        varies = variance + (along**2).sum(axis=1) > n_known * rounding
        tested = varies & (self.freedom >= fewest)[:, None]
        dimensions = _dimensions(errors, squares)
        counted = residuals[:, self.view.counted[0]]
        unexplained = np.maximum(np.einsum("bnm,bnm->bm", counted, counted), rounding)
        numbers: dict[str, Floats | float] = {
            "scale": self.scale if count == 1 else np.nan,
            "variance": np.maximum(variance, rounding),
            "dimensions": dimensions,
            "freedom": self.freedom[:, None] * dimensions / count,
            "unexplained": unexplained,
            "noise": np.sqrt(unexplained / self._residual_freedom),
            "alone": self._alone[:, None] * dimensions / count,
        }
        residuals += self.axes @ along
        shares, leverages = np.broadcast_arrays(*self._weights, squares)[:2]
        found = {name: np.where(tested, each, np.nan) for name, each in numbers.items()}
        scores = _products(clusters, null, residuals) * tested[:, None, None]
        return found | {"along": along, "scores": scores, "shares": shares, "leverages": leverages}

    @cached_property
    def _residual_freedom(self) -> Floats:
        """The degrees of freedom of the residuals, of shape (n_batches, 1)."""
        n_scans = self.view.units.participants.sums(self.known.astype(float))
        n_rows = ((n_scans - 1).clip(0) if self.view.within else n_scans > 0).sum(axis=1)
        return np.maximum(n_rows - _squares(self.basis[:, self.view.counted[0]])[:, None], _TINY)

    @cached_property
    def _alone(self) -> Floats:
        """The degrees of freedom of a regression on the tested axes and nothing else."""
        return replace(self, basis=self.axes).freedom

    @cached_property
    def _weights(self) -> tuple[Floats, Floats]:
        """Each cluster's share and leverage, of shape (n_batches, G, 1)."""
        own = _products(self.view.clusters, self.axes, self.axes)
        shares = np.trace(own, axis1=2, axis2=3)
        shares[shares < 1e-12] = 0
        leverages = (own**2).sum(axis=(2, 3)) / np.where(shares, shares, np.inf)
        return shares[..., None], np.minimum(leverages, 0.99)[..., None]


def connected_sets(first: Integers, second: Integers) -> Integers:
    """Return the number of each link's connected set, given the nodes at the links' two ends."""
    nodes, used = pd.factorize(np.concatenate([first, second]))
    first, second = np.split(nodes, 2)
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (len(used), len(used)))
    return connected_components(links, directed=False)[1][first]


def _whitening(columns: Floats) -> tuple[Floats, Floats]:
    """Return the matrices that make batches of columns orthonormal, and the directions they lack.

    The columns must have lengths near 1. Both results are square, and padded with zeros.
    """
    information, directions = np.linalg.eigh(columns.mT @ columns)
    lost = information[:, None] <= _RANK
    return directions / np.sqrt(np.where(lost, np.inf, information[:, None])), directions * lost


def _avoids(wanted: Floats, lost: Floats) -> Flags:
    """Tell for each batch whether the wanted combinations have no part in the lost directions."""
    parts = np.linalg.norm(lost.mT @ wanted, axis=1)
    return np.asarray((parts <= 1e-6 * np.linalg.norm(wanted, axis=0)).all(axis=1))


def _products(clusters: Groups, left: Floats, right: Floats) -> Floats:
    """Compute `left.T @ right` within each cluster."""
    return clusters.sums(left[..., None] * right[:, :, None])


def _squares(values: Floats) -> Floats:
    """Sum the squares of each batch."""
    return np.square(values).reshape(len(values), -1).sum(axis=1)


def _inverse_root(blocks: Floats) -> Floats:
    """Return the pseudo-inverse square root of each symmetric block."""
    if blocks.shape[-1] == 1:
        return np.where(blocks > 1e-10, blocks, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(blocks)
    roots = np.where(values > 1e-10, values, np.inf) ** -0.5
    return vectors * roots[..., None, :] @ vectors.mT


def _dimensions(errors: Floats, squares: Floats) -> Floats:
    """Estimate tr(V)^2 / tr(V^2) from pairs of different clusters, whose products are unbiased."""
    count = errors.shape[2]
    if count == 1:
        return np.ones_like(squares[:, 0])
    by_outcome = np.ascontiguousarray(np.moveaxis(errors, 3, 1))
    own = (squares**2).sum(axis=1)
    paired = squares.sum(axis=1) ** 2 - own
    crossed = ((by_outcome.mT @ by_outcome) ** 2).sum(axis=(2, 3)) - own
    return np.clip(paired / np.maximum(crossed, paired / count + 1e-300), 1, count)
