"""The scikit-learn estimator."""

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from slacc.arrays import Flags, Floats, Integers
from slacc.errors import InputError, listed
from slacc.files import PathLike
from slacc.model import model_file, paper_map
from slacc.model.em import solve
from slacc.model.formula.design import Design, check_estimable
from slacc.model.inputs import Inputs, check_sites_vary, index_sites, locate_sites, varying_edges
from slacc.model.labels import as_text
from slacc.model.observations import Observations
from slacc.model.options import HARMONIZATIONS, solver_settings
from slacc.model.parameters import Parameters, extended_bic
from slacc.model.pooled.harmonizer import PooledMap
from slacc.model.posterior import posterior_of
from slacc.progress import progress_bar

_ROUTED = {"sites": True, "covariates": True}


class SLACC(TransformerMixin, BaseEstimator):
    """Factor connectomes into sparse rank-1 patterns, and remove the effect of site.

    The model is that of Zhang, Tuzhilina and Park (2026). Every method takes `X` of shape
    (n, V, V), or (n, p) in the order (1,0), (2,0), (2,1), ...; `sites`, one label per subject;
    and `covariates`, a DataFrame with one row per subject.

    Parameters
    ----------
    n_patterns : int
        The paper's L, below the number of regions.
    formula : str, optional
        The covariate effects to keep, such as "age + I(age**2) + sex". None means every column.
    include_diagonal : bool
        Model the diagonal too. Edge vectors then run (0,0), (1,0), (1,1), ...
    center : bool
        Subtract each edge's training mean before the fit. `transform` adds it back.
    harmonization : "pooled" or "paper"
        The paper's map, or this project's. A pooled model can be set to "paper" without a refit.
    reference_site : str, optional
        Harmonize towards this site, whose data stay unchanged. It can be set without a refit.
    penalty : float, optional
        The weight of the truncated lasso. None means log n, and 0 gives dense patterns.
    tau : float, optional
        Where the lasso is truncated. None means 0.5 sqrt(log(V L) / n).
    threshold : bool
        Zero the loadings below tau while the support is sought. False solves the paper's
        objective as written, which is hardly sparse on real data.
    init : "hosvd", "cp", "random" or an array (V, L)
    max_iter : int
    tol : float
        Stop when an iteration gains less than this, in log-likelihood per free parameter.
    random_state : int, optional
        Used by the "cp" and "random" starts alone.
    verbose : bool
        Show progress.

    Attributes
    ----------
    patterns_ : (V, L), the paper's U
    coef_ : (M + k, L), the paper's B: an intercept for each of `sites_`, then `covariate_names_`
    latent_variances_ : (M, L), the paper's sigma^2
    noise_variances_ : (M,), the paper's phi^2
    sites_ : (M,) text: the training sites, sorted, then any that were added
    covariate_names_ : the k columns that the formula gave
    mean_ : (p,), what was subtracted from each edge
    log_likelihood_, degrees_of_freedom_ : of the training subjects
    objective_ : the penalized negative log-likelihood after each iteration
    converged_, n_iter_
    regions_, input_kind_, representation_ : set by the command line and the workflow, else None
    """

    __metadata_request__fit = _ROUTED
    __metadata_request__transform = _ROUTED
    __metadata_request__score = _ROUTED

    def __init__(
        self,
        n_patterns: int = 20,
        *,
        formula: str | None = None,
        include_diagonal: bool = False,
        center: bool = True,
        harmonization: str = "pooled",
        reference_site: str | None = None,
        penalty: float | None = None,
        tau: float | None = None,
        threshold: bool = True,
        init: str | ArrayLike = "hosvd",
        max_iter: int = 500,
        tol: float = 3e-3,
        random_state: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_patterns = n_patterns
        self.formula = formula
        self.include_diagonal = include_diagonal
        self.center = center
        self.harmonization = harmonization
        self.reference_site = reference_site
        self.penalty = penalty
        self.tau = tau
        self.threshold = threshold
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> Self:
        """Learn the patterns and the site effects. `y` is ignored."""
        inputs = Inputs.of(X, sites, covariates, self.include_diagonal)
        settings = solver_settings(self.get_params(), inputs.layout.n_regions)
        names, site = index_sites(inputs.sites)
        self._reference_among(names)
        design = Design.learn(self.formula, inputs.covariates)
        matrix = design.matrix(inputs.covariates)
        check_estimable(matrix, site)
        check_sites_vary(inputs)

        varying = varying_edges(inputs.edges)
        mean = inputs.edges.mean(axis=0, dtype=float) * (self.center | ~varying)
        data = Observations(inputs.edges, mean, inputs.layout, site, len(names), matrix.to_numpy())
        with progress_bar(f"Fitting {self.n_patterns} patterns", None, self.verbose) as advance:
            solution = solve(data, settings, advance)
        fitted = solution.parameters

        self._adopt(fitted)
        self.sites_, self.covariate_names_, self.mean_ = names, list(matrix.columns), mean
        self.log_likelihood_ = solution.log_likelihood
        self.degrees_of_freedom_ = fitted.degrees_of_freedom
        self.objective_, self.n_iter_ = solution.objectives, len(solution.objectives)
        self.converged_ = solution.converged
        self.regions_: list[str] | None = None
        self.input_kind_: str | None = None
        self.representation_: str | None = None
        self._reading: dict[str, Any] | None = None  # how to read more files like the training's
        self._design = design
        self._varying: Flags = varying
        self._counts: Integers = data.counts  # of training subjects: 0 for a site added later
        self._pooled = None
        if self.harmonization == "pooled":
            self._pooled = PooledMap.learn(data, fitted.patterns, fitted.noise_variances, varying)
        if not self.converged_:
            message = f"SLACC did not converge in {self.n_iter_} iterations. Raise max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def transform(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> Floats:
        """Harmonize. The result has the shape of `X`, and each row depends on that row alone."""
        inputs, data = self._observe(X, sites, covariates)
        weights, reference = self._target_weights(), self._reference_among(self.sites_)
        if self.harmonization == "paper":
            harmonized = paper_map.harmonize(data, self._parameters, weights)
        elif self.harmonization in HARMONIZATIONS and self._pooled is not None:
            harmonized = self._pooled.harmonize(data, weights)
        else:
            raise InputError(f"This model was not fitted for harmonization={self.harmonization!r}.")
        result = inputs.output()
        for rows, edges in harmonized:
            changed = self._varying & (data.site[rows, None] != reference)
            inputs.store(result, rows, np.where(changed, edges + self.mean_, inputs.edges[rows]))
        return result

    def fit_transform(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> Floats:
        """Fit, then harmonize the same subjects."""
        self.fit(X, sites=sites, covariates=covariates)
        return self.transform(X, sites=sites, covariates=covariates)

    def latent_scores(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        harmonized: bool = False,
    ) -> Floats:
        """Each subject's expected score on each pattern, (n, L).

        With `harmonized`, their site effects are removed by the paper's equation 14.
        """
        _, data = self._observe(X, sites, covariates)
        scores = posterior_of(data, self._parameters).scores
        if harmonized:
            return paper_map.harmonize_scores(
                data, self._parameters, self._target_weights(), scores
            )
        return scores

    def score(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> float:
        """The mean log-likelihood per subject."""
        _, data = self._observe(X, sites, covariates)
        return float(posterior_of(data, self._parameters).log_likelihoods.mean())

    def bic(self, gamma: float = 0) -> float:
        """The BIC of the training subjects, or with `gamma` up to 1 the extended BIC."""
        check_is_fitted(self)
        size = int(self._counts.sum()), len(self.mean_)
        return extended_bic(self.log_likelihood_, self.degrees_of_freedom_, size, gamma)

    def add_sites(
        self, X: ArrayLike, *, sites: ArrayLike, covariates: pd.DataFrame | None = None
    ) -> Self:
        """A new model that also knows these sites, each learned from its own subjects.

        Results for the sites that this model knows do not change.
        """
        inputs = self._inputs(X, sites, covariates)
        if known := sorted(set(inputs.sites) & set(self.sites_)):
            raise InputError(
                f"The model already knows the site {listed(known)}. Give new ones only."
            )
        names, site = index_sites(inputs.sites)
        check_sites_vary(inputs)
        matrix = self._design.matrix(inputs.covariates).to_numpy()
        model = copy.deepcopy(self)
        for index, name in enumerate(names):
            rows = np.flatnonzero(site == index)
            data = Observations(
                inputs.edges[rows], self.mean_, inputs.layout, 0 * rows, 1, matrix[rows]
            )
            weights = model._counts / model._counts.sum()
            model._adopt(paper_map.with_site(data, model._parameters, weights))
            model._pooled = model._pooled and model._pooled.with_site(data)
            model.sites_, model._counts = np.append(model.sites_, name), np.append(model._counts, 0)
        return model

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which holds no subject's data. `slacc.load` reads it."""
        check_is_fitted(self)
        model_file.write(path, self.get_params(), self.__dict__)

    @property
    def n_features_in_(self) -> int:
        """The number of edges, p."""
        return len(self.mean_)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.patterns_, self.coef_, self.latent_variances_, self.noise_variances_)

    def _adopt(self, parameters: Parameters) -> None:
        self.patterns_, self.coef_ = parameters.patterns, parameters.coef
        self.latent_variances_ = parameters.latent_variances
        self.noise_variances_ = parameters.noise_variances

    def _reference_among(self, names: Any) -> int:
        """The reference site's index, or -1."""
        if self.reference_site is None:
            return -1
        (name,) = as_text([self.reference_site])
        if name not in names:
            raise InputError(f"The reference site {str(name)!r} is not among {listed(names, 30)}.")
        return list(names).index(name)

    def _target_weights(self) -> Floats:
        """(M,): the average of sites towards which subjects are harmonized."""
        if (reference := self._reference_among(self.sites_)) >= 0:
            return np.eye(len(self.sites_))[reference]
        return self._counts / self._counts.sum()

    def _inputs(self, X: ArrayLike, sites: ArrayLike | None, covariates: Any) -> Inputs:
        check_is_fitted(self)
        inputs = Inputs.of(X, sites, covariates, self.include_diagonal)
        if (inputs.layout.n_regions, inputs.layout.n_edges) != (
            len(self.patterns_),
            len(self.mean_),
        ):
            raise InputError(
                f"The model has {len(self.patterns_)} regions ({len(self.mean_)} edges), but "
                f"connectomes of shape {inputs.original.shape} have {inputs.layout.n_regions}."
            )
        if sites is not None:
            return inputs
        if len(self.sites_) > 1:
            raise InputError(f"sites is needed: the model knows {listed(self.sites_)}.")
        return replace(inputs, sites=np.repeat(self.sites_, len(inputs.edges)))

    def _observe(
        self, X: ArrayLike, sites: ArrayLike | None, covariates: Any
    ) -> tuple[Inputs, Observations]:
        inputs = self._inputs(X, sites, covariates)
        site = locate_sites(inputs.sites, self.sites_)
        matrix = self._design.matrix(inputs.covariates).to_numpy()
        n_sites = len(self.sites_)
        return inputs, Observations(inputs.edges, self.mean_, inputs.layout, site, n_sites, matrix)


def load(path: PathLike) -> SLACC:
    """Read a model that `SLACC.save` wrote, in this release or an earlier one. No code is run."""
    params, fitted = model_file.read(path)
    model = SLACC(**params)
    model.__dict__.update(fitted)
    return model
