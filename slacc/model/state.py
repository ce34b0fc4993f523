"""All that a fit has learned, and the settings that it is made with."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.model import training
from slacc.model.correction import paper
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.data import Observations
from slacc.model.design import Design
from slacc.model.em import METHODS, Settings
from slacc.model.inputs import Inputs, as_text, check_sites_vary, index_sites, locate_sites
from slacc.model.measures import MEASURES
from slacc.model.measures.as_given import AsGiven, Correction
from slacc.model.posterior import Parameters
from slacc.model.regression import with_correlation
from slacc.model.training import refilled, with_expected, with_site_means

# Check the estimator's parameters, and turn them into the solver's settings.

HARMONIZATIONS = ("pooled", "paper")
_CHOICES = {
    "harmonization": HARMONIZATIONS,
    "measure": tuple(MEASURES),
    "missing": ("error", "keep"),
    "unknown_sites": ("error", "learn"),
}


def check_choices(params: dict[str, Any]) -> None:
    for name, choices in _CHOICES.items():
        if not isinstance(params[name], str) or params[name] not in choices:
            expected = " or ".join(map(repr, choices))
            raise InputError(f"{name} must be {expected}, got {params[name]!r}.")


def solver_settings(params: dict[str, Any], n_regions: int) -> Settings:
    def require(name: str, valid: bool, expected: str) -> None:
        if not valid:
            raise InputError(f"{name} must be {expected}, got {params[name]!r}.")

    def is_number(name: str, kind: type, least: float) -> bool:
        value = params[name]
        return (
            isinstance(value, kind)
            and not isinstance(value, bool)
            and least <= params[name] < np.inf
        )

    count, init, seed = params["n_patterns"], params["init"], params["random_state"]
    require(
        "n_patterns",
        is_number("n_patterns", Integral, 1) and count < n_regions,
        f"a whole number from 1 to {n_regions - 1}, below the number of regions",
    )
    require("formula", isinstance(params["formula"], str | None), "text or None")
    check_choices(params)
    require("penalty", params["penalty"] is None or is_number("penalty", Real, 0), "0 or more")
    require("tau", params["tau"] is None or is_number("tau", Real, 1e-300), "positive")
    require("max_iter", is_number("max_iter", Integral, 1), "a positive whole number")
    require("tol", is_number("tol", Real, 0), "0 or more")
    for name in ("include_diagonal", "center", "threshold"):
        require(name, isinstance(params[name], bool | np.bool_), "True or False")
    if isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**31))
    else:
        require("random_state", seed is None or is_number("random_state", Integral, 0), "a seed")

    expected = f"one of {METHODS}, or a finite ({n_regions}, {count}) array with no empty column"
    if isinstance(init, str):
        require("init", init in METHODS, expected)
    else:
        init = np.array(init, dtype=float)
        usable = init.shape == (n_regions, count) and np.isfinite(init).all()
        require("init", bool(usable and init.any(axis=0).all()), expected)
    passed_on = {name: params[name] for name in ("penalty", "tau", "threshold", "max_iter", "tol")}
    return Settings(int(count), init=init, random_state=seed, **passed_on)


# All that a fit has learned, and what can be done with it. Inputs arrive checked.


@dataclass(frozen=True)
class Fitted:
    parameters: Parameters
    sites: NDArray[np.str_]
    counts: Integers  # (M,): training people, so 0 for a site that was added later
    mean: Floats  # (p,)
    varying: Flags  # (p,): the edges that are not constant
    design: Design
    measure: AsGiven
    pooled: Correction | None

    def observe(self, inputs: Inputs) -> Observations:
        """The modelled values, whose gaps are still NaN."""
        site = locate_sites(inputs.sites, self.sites)
        covariates = self.design.matrix(inputs.covariates).to_numpy()
        modelled = self.measure.transform(inputs)
        return training.observe(modelled, self.mean, site, len(self.sites), covariates)

    def target(self, reference_site: object) -> Floats:
        """(M,): the weights of the average of sites towards which scans are harmonized."""
        if reference_site is None:
            return self.counts / self.counts.sum()
        return np.eye(len(self.sites))[reference_among(reference_site, self.sites)]

    def harmonize(self, inputs: Inputs, harmonization: str, target: Floats) -> Floats:
        """In the shape and the kind of value that came in."""
        data = with_expected(self.observe(inputs), self.parameters)
        if harmonization == "paper":
            pooled = None
            harmonized = paper.harmonize(data, self.parameters, target)
        elif harmonization == "pooled" and self.pooled is not None:
            pooled = self.pooled
            harmonized = pooled.harmonize(data, target)
        else:
            raise InputError(f"This model was not fitted for harmonization={harmonization!r}.")
        constant = ~self.varying
        if isinstance(pooled, SparseCorrection):
            constant &= self.mean != 0  # an edge that no training scan had still loses the gain

        result = np.empty(inputs.original.shape, inputs.original.dtype)
        for rows, edges in harmonized:
            part = data.subset(rows)
            edges = np.where(constant, part.edges, edges + self.mean)
            edges = self.measure.inverse_transform(edges, part, target, pooled)
            unchanged = (target[part.site, None] == 1) | data.missing(rows)
            edges = np.where(unchanged, inputs.edges[rows], edges)
            diagonals = inputs.diagonals(rows)
            if diagonals is not None:
                diagonals = self.measure.diagonals(diagonals, part, target)
            inputs.store(result, rows, edges, diagonals)
        return result

    def with_sites(self, inputs: Inputs) -> "Fitted":
        """Learn each of these sites from its own scans."""
        if known := sorted(set(inputs.sites) & set(self.sites)):
            raise InputError(
                f"The model already knows the site {listed(known)}. Give new ones only."
            )
        names, site = index_sites(inputs.sites, inputs.subjects)
        check_sites_vary(inputs)
        covariates = self.design.matrix(inputs.covariates).to_numpy()
        data = training.observe(self.measure.transform(inputs), self.mean, 0 * site, 1, covariates)
        fitted = self
        for index, name in enumerate(names):
            fitted = fitted._with_site(name, data.subset(np.flatnonzero(site == index)))
        return fitted

    def _with_site(self, name: str, data: Observations) -> "Fitted":
        data, weights = with_site_means(data), self.target(None)
        participants = with_correlation(
            replace(data, covariates=data.covariates[:, :0])
        ).participants
        data = replace(data, participants=participants)
        own = paper.fit_site(data, self.parameters, weights)
        if data.gaps is not None:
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


def reference_among(reference_site: object, names: NDArray[np.str_]) -> int:
    (name,) = as_text([reference_site])
    if name not in names:
        raise InputError(f"The reference site {str(name)!r} is not among {listed(names, 30)}.")
    return list(names).index(name)
