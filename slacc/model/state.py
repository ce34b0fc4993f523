"""A fitted model as a plain value, and the computation that fits it, without any checks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._storage import release
from slacc._utils import Flags, Floats, Integers, for_each, progress_bar
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, listed
from slacc.model.correction import paper
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.data import Observations
from slacc.model.design import Design, check_estimable
from slacc.model.em import centered, train
from slacc.model.inputs import (
    Inputs,
    as_text,
    check_sites_vary,
    index_sites,
    locate_sites,
    varying_edges,
)
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import AsGiven, Correction, Removal
from slacc.model.options import ModelOptions
from slacc.model.posterior import Parameters, least_squares, posterior, refilled, with_expected
from slacc.model.regression import slope_estimator, with_correlation, with_site_means

_BLOCK = 2**20  # Each thread harmonizes this many values at a time.


@dataclass(frozen=True)
class Notes:
    """How a fit went, and what it remembers of its study. The model file's header holds these."""

    covariate_names: list[str]
    log_likelihood: float
    degrees_of_freedom: int
    n_iter: int
    converged: bool
    sample_size: float  # the number of independent scans that the training scans are worth
    profiles: dict[str, Any] = field(default_factory=dict)  # that later scans are compared with
    non_negative: bool = False  # The values end at zero, as absolute correlations do.
    columns: list[str] | None = None  # of X, if it was a DataFrame
    # For a model that was fitted to files:
    regions: list[str] | None = None
    input_kind: str | None = None
    representation: str | None = None
    reading: dict[str, Any] | None = None  # how to read more files like those


@dataclass(frozen=True)
class Fitted:
    """All that a fit has learned. Its methods take inputs that have been checked."""

    options: ModelOptions
    parameters: Parameters
    sites: NDArray[np.str_]
    counts: Integers  # (M,): training participants, so 0 for a site that was added later
    mean: Floats  # (p,)
    varying: Flags  # (p,): the edges that are not constant
    design: Design
    measure: AsGiven
    pooled: Correction | None
    objectives: Floats  # after each iteration
    notes: Notes
    removal: Removal | None = None

    def with_options(self, **changes: Any) -> "Fitted":
        """Change options that need no new fit, such as `harmonization` or `reference_site`."""
        return replace(self, options=replace(self.options, **changes))

    def with_notes(self, **changes: Any) -> "Fitted":
        """Return a copy with these notes changed."""
        return replace(self, notes=replace(self.notes, **changes))

    def for_files(self, keep_missing: bool) -> "Fitted":
        """Return the same fit for scans that were read from files, and so come as arrays."""
        missing = "keep" if keep_missing else self.options.missing
        return replace(self, options=replace(self.options.for_arrays(), missing=missing))

    def without_measure(self) -> "Fitted":
        """Return the same fit as one that takes and returns the modelled values."""
        return replace(self.with_options(measure=AsGiven.name), measure=AsGiven())

    def observe(self, inputs: Inputs) -> Observations:
        """Wrap the inputs' modelled values for the solver, without imputing missing edges."""
        site = locate_sites(inputs.sites, self.sites)
        covariates = self.design.matrix(inputs.covariates).to_numpy()
        modelled = self.measure.transform(inputs)
        return Observations.of(modelled, self.mean, site, len(self.sites), covariates)

    @property
    def layout(self) -> Layout:
        """The layout of the edge vectors that the model takes and returns."""
        return Layout(len(self.parameters.patterns), self.options.takes_diagonal)

    @property
    def average_site(self) -> Floats:
        """The weight of each site, (M,), in the average of the training sites."""
        return self.counts / self.counts.sum()

    @property
    def target(self) -> Floats:
        """The weight of each site, (M,), in the site towards which scans are harmonized."""
        if self.options.reference_site is None:
            return self.average_site
        return np.eye(len(self.sites))[reference_among(self.options.reference_site, self.sites)]

    def log_likelihoods(self, inputs: Inputs) -> Floats:
        """Return each scan's log-likelihood, (n,)."""
        _, likelihoods = posterior(self.observe(inputs), self.parameters)
        return likelihoods

    def scores(self, inputs: Inputs, shrunk: bool = True, harmonized: bool = False) -> Floats:
        """Return each scan's scores, (n, L), as `SLACC.latent_scores` describes them."""
        data = self.observe(inputs)
        if shrunk:
            scores, _ = posterior(data, self.parameters)
        else:
            scores = least_squares(data, self.parameters.patterns)
        if harmonized:
            return paper.harmonize_scores(data, self.parameters, self.target, scores)
        return scores

    def harmonize(self, inputs: Inputs) -> Floats:
        """Remove the site. The result has the shape and the kind of value of the input."""
        target = self.target
        data = with_expected(self.observe(inputs), self.parameters)
        pooled = self.pooled if self.options.harmonization == "pooled" else None
        if pooled is not None:
            correct = pooled.corrector(target)
        elif self.options.harmonization == "paper":
            correct = paper.corrector(self.parameters, data.layout, target)
        else:
            raise InputError("This model was not fitted for harmonization='pooled'.")
        constant = ~self.varying
        if isinstance(pooled, SparseCorrection):
            constant &= self.mean != 0  # an edge that no training scan had still loses the gain

        result = np.empty(inputs.original.shape, inputs.original.dtype)
        # Small blocks stay in the processor's cache. With many sites, each block has a fixed cost.
        size = max(_BLOCK // len(self.mean), len(self.sites) // 4, 1)

        def harmonize_block(start: int) -> None:
            rows = slice(start, start + size)
            part = data.subset(rows)
            edges: Floats = correct(part) + self.mean
            edges[:, constant] = part.edges[:, constant]
            edges = self.measure.inverse_transform(edges, part, target, pooled)
            missing = data.missing(rows)
            if (at_reference := target[part.site, None] == 1).any():
                edges = np.where(at_reference & ~missing, inputs.edges[rows], edges)
            diagonals = inputs.diagonals(rows)
            if diagonals is not None:
                diagonals = self.measure.diagonals(diagonals, part, target)
            if self.removal is not None:
                amounts = self.removal.amounts(part)
                if isinstance(pooled, SparseCorrection):
                    amounts *= target @ pooled.gains / (self.average_site @ pooled.gains)
                edges, diagonals = self.measure.remove_effects(
                    edges, diagonals, amounts, self.removal
                )
            if self.notes.non_negative:
                edges = np.maximum(edges, np.minimum(inputs.edges[rows], 0))
            edges[missing] = np.nan
            inputs.store(result, rows, edges, diagonals)
            release(data.edges)

        for_each(harmonize_block, range(0, len(data), size))
        return result

    def with_sites(self, inputs: Inputs) -> "Fitted":
        """Estimate each of these sites from its own scans."""
        if known := sorted(set(inputs.sites) & set(self.sites)):
            raise InputError(
                f"The model already knows the site {listed(known)}. Give new ones only."
            )
        names, site = index_sites(inputs.sites, inputs.subjects)
        check_sites_vary(inputs)
        covariates = self.design.matrix(inputs.covariates).to_numpy()
        data = Observations.of(self.measure.transform(inputs), self.mean, 0 * site, 1, covariates)
        fitted = self
        for index, name in enumerate(names):
            fitted = fitted._with_site(name, data.subset(np.flatnonzero(site == index)))
        return replace(fitted, measure=fitted.measure.with_scans(inputs, self.notes.reading))

    def _with_site(self, name: str, data: Observations) -> "Fitted":
        """Estimate one new site from the scans in `data`, and append it."""
        data = with_site_means(data)
        weights = self.average_site
        without_covariates = replace(data, covariates=data.covariates[:, :0])
        participants = with_correlation(without_covariates).participants
        data = replace(data, participants=participants)
        own = paper.fit_site(data, self.parameters, weights)
        if data.missing_edges is not None:
            data = refilled(data, own)
            own = paper.fit_site(data, self.parameters, weights)
        pooled = self.pooled and self.pooled.with_site(data)
        return replace(
            self,
            parameters=paper.appended(self.parameters, own),
            sites=np.append(self.sites, name),
            counts=np.append(self.counts, 0),
            measure=self.measure.with_site(data, pooled),
            pooled=pooled,
        )


def fit_state(modelled: Inputs, options: ModelOptions) -> Fitted:
    """Fit the model to values that `options.modelled` has transformed."""
    options.check_for(modelled.layout.n_regions)
    design, matrix = check_design(modelled, options)
    names, site = np.unique(modelled.sites, return_inverse=True)
    varying = varying_edges(modelled.edges)
    data = Observations.of(modelled, 0.0 * varying, site, len(names), matrix.to_numpy())
    data = centered(data, options.center, varying)
    with progress_bar(f"Fitting {options.n_patterns} patterns", None, options.verbose) as advance:
        data, solution = train(data, options, advance)
    measure = MEASURES[options.measure]
    pooled = None
    if options.harmonization == "pooled":
        pooled = measure.fit_pooled(data, solution.parameters, varying)
    fitted_measure = measure.fit(data, pooled)
    removal = None
    if count := len(design.removed_columns(modelled.covariates)):
        estimator, _ = slope_estimator(data, solution.parameters.noise_variances)
        slopes = (data.combine(estimator) * varying)[-count:]
        center = np.average(data.covariates[:, -count:], axis=0, weights=data.weights)
        removal = fitted_measure.fit_removal(data, Removal(center, slopes), pooled)
    return Fitted(
        options=options,
        parameters=solution.parameters,
        sites=names,
        counts=data.participant_counts,
        mean=data.center,
        varying=varying,
        design=design,
        measure=fitted_measure,
        pooled=pooled,
        removal=removal,
        objectives=solution.objectives,
        notes=Notes(
            covariate_names=list(matrix.columns),
            log_likelihood=solution.log_likelihood,
            degrees_of_freedom=solution.parameters.degrees_of_freedom,
            n_iter=len(solution.objectives),
            converged=solution.converged,
            sample_size=float(data.weights.sum()),
        ),
    )


def check_design(
    inputs: Inputs, options: ModelOptions, rows: Flags | slice = slice(None)
) -> tuple[Design, pd.DataFrame]:
    """Refuse a study that cannot be fitted, or else return its formula and design matrix.

    The model is to learn from `rows`, and to harmonize the other scans too.
    """
    names, site = index_sites(inputs.sites[rows], inputs.subjects[rows])
    if options.reference_site is not None:
        reference_among(options.reference_site, names)
    design = Design.learn(options.formula, inputs.covariates.iloc[rows], options.remove)
    matrix = design.matrix(inputs.covariates).iloc[rows]
    check_estimable(matrix, site)
    check_sites_vary(inputs)
    return design, matrix


def reference_among(reference_site: object, names: NDArray[np.str_]) -> int:
    """Return the reference site's index among the names."""
    (name,) = as_text([reference_site])
    if name not in names:
        raise InputError(f"The reference site {str(name)!r} is not among {listed(names, 30)}.")
    return list(names).index(name)
