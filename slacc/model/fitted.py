"""All that a fit has learned, and what can be done with it. Inputs arrive checked."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.model import gaps, paper_map, training
from slacc.model.formula.design import Design
from slacc.model.inputs import Inputs, check_sites_vary, index_sites, locate_sites
from slacc.model.labels import as_text
from slacc.model.measures.as_given import AsGiven, Correction
from slacc.model.observations import Observations
from slacc.model.parameters import Parameters
from slacc.model.pooled.sparse import SparseCorrection
from slacc.model.regression import with_correlation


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
        modelled = self.measure.way_in(inputs)
        return training.observe(modelled, self.mean, site, len(self.sites), covariates)

    def target(self, reference_site: object) -> Floats:
        """(M,): the weights of the average of sites towards which scans are harmonized."""
        if reference_site is None:
            return self.counts / self.counts.sum()
        return np.eye(len(self.sites))[reference_among(reference_site, self.sites)]

    def harmonize(self, inputs: Inputs, harmonization: str, target: Floats) -> Floats:
        """In the shape and the kind of value that came in."""
        data = gaps.with_expected(self.observe(inputs), self.parameters)
        if harmonization == "paper":
            pooled = None
            harmonized = paper_map.harmonize(data, self.parameters, target)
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
            edges = self.measure.way_back(edges, part, target, pooled)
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
        data = training.observe(self.measure.way_in(inputs), self.mean, 0 * site, 1, covariates)
        fitted = self
        for index, name in enumerate(names):
            fitted = fitted._with_site(name, data.subset(np.flatnonzero(site == index)))
        return fitted

    def _with_site(self, name: str, data: Observations) -> "Fitted":
        data, weights = gaps.with_site_means(data), self.target(None)
        people = with_correlation(replace(data, covariates=data.covariates[:, :0])).people
        data = replace(data, people=people)
        own = paper_map.fit_site(data, self.parameters, weights)
        if data.gaps is not None:
            data = gaps.refilled(data, own)
            own = paper_map.fit_site(data, self.parameters, weights)
        pooled = self.pooled and self.pooled.with_site(data)
        return replace(
            self,
            parameters=paper_map.appended(self.parameters, own),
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
