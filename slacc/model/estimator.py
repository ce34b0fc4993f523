"""The scikit-learn estimator."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from slacc._files import PathLike
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, gravest_first, listed, warn, warn_together
from slacc.model import dataframes, persistence
from slacc.model.checks import scans
from slacc.model.checks import study as checks
from slacc.model.inputs import SINGLE_SITE, Inputs
from slacc.model.options import ModelOptions, solver_settings
from slacc.model.posterior import Parameters, extended_bic
from slacc.model.state import Fitted, check_design, fit_state

_ROUTED = {"sites": True, "covariates": True, "subjects": True}
_PUBLIC_NOTES = (
    *("covariate_names", "log_likelihood", "degrees_of_freedom", "n_iter", "converged"),
    *("regions", "input_kind", "representation"),
)


class SLACC(TransformerMixin, BaseEstimator):
    """Factor connectomes into sparse rank-1 patterns, and remove the effect of site.

    The model is that of Zhang, Tuzhilina and Park (2026). Every method takes `X` of shape
    (n, V, V), or (n, p) in the order (1,0), (2,0), (2,1), ...; `sites`, one label per scan;
    `covariates`, a DataFrame with one row per scan; and, where people have several scans,
    `subjects`, which says whose each is.

    Parameters
    ----------
    n_patterns : int
        The paper's L, below the number of regions.
    formula : str, optional
        The covariate effects to keep, such as "age + I(age**2) + sex". None means every column.
    measure : str
        What `X` holds, which decides how it is modelled and what comes back.

        - "as-given": any symmetric measure. Nothing is assumed of its range.
        - "correlation": modelled as Fisher z, and returned as valid correlation matrices, with the
          site also removed from their logarithm and their eigenvalues.
        - "counts": such as streamlines. They are modelled as square roots, and stay non-negative.
          A zero stays zero.
        - "sparse": any other measure in which 0 means that there is no edge, such as mean FA or
          thresholded correlations. A zero stays zero, and takes no part in a site's mean.
        - "covariance": covariances or precisions. They stay positive semidefinite, and the site
          is removed from the diagonal too. Edge vectors must hold the diagonal.
        - "partial-correlation": returned between -1 and 1, with the diagonal that they had.
    missing : "error" or "keep"
        With "keep", an edge may be NaN. The fit uses the others, and it stays NaN.
    unknown_sites : "error" or "learn"
        With "learn", a site that the model has not seen is estimated from the scans in hand, for
        that call alone. Their results then depend on one another.
    site_column, subject_column : str, optional
    covariate_columns : list of str, optional
        Columns of a DataFrame `X` that stand in for `sites`, `subjects` and `covariates`. The rest
        are the edges. With `site_column`, the covariates are by default those of the formula.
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
    mean_ : (p,), what was subtracted from each modelled edge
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
        measure: str = "as-given",
        missing: str = "error",
        unknown_sites: str = "error",
        site_column: str | None = None,
        subject_column: str | None = None,
        covariate_columns: Sequence[str] | None = None,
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
        self.measure = measure
        self.missing = missing
        self.unknown_sites = unknown_sites
        self.site_column = site_column
        self.subject_column = subject_column
        self.covariate_columns = covariate_columns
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
        subjects: ArrayLike | None = None,
    ) -> Self:
        """Learn the patterns and the site effects. `y` is ignored."""
        options = options_of(self)
        inputs = options.inputs(X, sites, covariates, subjects)
        solver_settings(options, inputs.layout.n_regions)
        with checks.explaining(inputs.covariates, inputs.sites, self.formula):
            design, _ = check_design(inputs, options)
        modelled = options.modelled(inputs)

        found, limits = checks.of_scans(modelled)
        found += scans.of_inputs(inputs, self.measure)
        found += checks.of_table(inputs.covariates, inputs.sites, inputs.subjects, self.formula)
        if y is not None and self._lacks_sites(sites):
            found.append(checks.NO_SITES)
        warn_together(gravest_first(found))

        profiles = checks.remembered(modelled, design, inputs.covariates, limits)
        fitted = fit_state(modelled, options)
        self._adopt(fitted.with_notes(profiles=profiles, columns=dataframes.column_names(X)))
        return self

    def transform(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Floats:
        """Harmonize. The result has the shape of `X`, and each row depends on that row alone.

        `subjects` matters only to a site that `unknown_sites="learn"` estimates.
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        ready = fitted.ready_for(inputs)
        if self._lacks_sites(sites) and list(self.sites_) == [SINGLE_SITE]:
            warn(checks.NO_SITES)
        warn_together(scans.wrong_representation(inputs, fitted))
        warn_together(checks.of_later_scans(inputs, fitted))
        return _harmonize(ready, inputs)

    def harmonize(self, study: Any, *, valid_correlation: bool = False) -> Floats:
        """Harmonize a study that `read_study` has read, as `slacc apply` does.

        Unlike `transform`, this takes and returns the files' own kind of value, whichever
        representation the model was fitted in, and it matches the regions by name.

        Parameters
        ----------
        study : Study
            What `slacc.read_study` returned.
        valid_correlation : bool, default=False
            Replace each matrix by the nearest one that is positive semidefinite. Those of a
            `spectral` or `matrix-log` model always are.

        Returns
        -------
        harmonized : ndarray of shape (n_scans, n_regions, n_regions)
            The matrices, in the order of the study's scans and of the model's regions.
        """
        check_is_fitted(self)
        if not hasattr(study, "_harmonized_by"):
            raise InputError(
                f"study must be what read_study returns, got {type(study).__name__}. "
                "For an array, use transform."
            )
        return study._harmonized_by(state_of(self), valid_correlation)

    def fit_transform(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Floats:
        """Fit, then harmonize the same subjects."""
        if y is None and self._lacks_sites(sites):
            warn(checks.NO_SITES)
        self.fit(X, y, sites=sites, covariates=covariates, subjects=subjects)
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        return _harmonize(fitted, inputs)

    def latent_scores(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
        harmonized: bool = False,
        shrunk: bool = True,
    ) -> Floats:
        """Each scan's expected score on each pattern, (n, L).

        These are shrunk towards what the scan's site and covariates predict, so **never test them
        against a covariate of the formula**: that finds effects which are not there. Use
        `slacc.associations`, or `shrunk=False` for least-squares scores that no covariate has
        touched. With `harmonized`, the site effects are removed by the paper's equation 14, which
        uses the covariates.
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        ready = fitted.ready_for(inputs)
        warn_together(checks.of_later_scans(inputs, fitted))
        return ready.scores(inputs, shrunk, harmonized)

    def score(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> float:
        """The mean log-likelihood per scan, of the modelled values."""
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        return float(fitted.ready_for(inputs).log_likelihoods(inputs).mean())

    def bic(self, gamma: float = 0) -> float:
        """The BIC of the training subjects, or with `gamma` up to 1 the extended BIC."""
        check_is_fitted(self)
        size = self._state.notes.sample_size, len(self.mean_)
        return extended_bic(self.log_likelihood_, self.degrees_of_freedom_, size, gamma)

    def add_sites(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Self:
        """A new model that also knows these sites, each learned from its own subjects.

        Results for the sites that this model knows do not change.
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        extended = fitted.with_sites(inputs)
        warn_together(checks.of_later_scans(inputs, fitted))
        model = copy.copy(self)
        model._adopt(extended)
        return copy.deepcopy(model)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """The edges' names: those of the columns of `X`, or else their two regions'."""
        check_is_fitted(self)
        layout = Layout(len(self.patterns_), options_of(self).takes_diagonal)
        roles = dataframes.carried(self.get_params())
        return dataframes.names_out(
            input_features, self._state.notes.columns, roles, layout, self.regions_
        )

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which holds no subject's data. `slacc.load` reads it."""
        persistence.write(path, state_of(self))

    @property
    def n_features_in_(self) -> int:
        """The number of edges, p, and of any columns that `X` carries beside them."""
        if self._state.notes.columns is not None:
            return len(self._state.notes.columns)
        return Layout(len(self.patterns_), options_of(self).takes_diagonal).n_edges

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The columns of `X`, if it was a DataFrame with names."""
        if self._state.notes.columns is None:
            raise AttributeError("feature_names_in_")
        return np.array(self._state.notes.columns, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = self.measure == "counts"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _adopt(self, fitted: Fitted) -> None:
        """Keep a fitted state, and show its parts as scikit-learn's attributes."""
        self._state = fitted
        self.patterns_ = fitted.parameters.patterns
        self.coef_ = fitted.parameters.coef
        self.latent_variances_ = fitted.parameters.latent_variances
        self.noise_variances_ = fitted.parameters.noise_variances
        self.sites_ = fitted.sites
        self.mean_ = fitted.mean
        self.objective_ = fitted.objectives
        self.covariate_names_ = fitted.notes.covariate_names
        self.log_likelihood_ = fitted.notes.log_likelihood
        self.degrees_of_freedom_ = fitted.notes.degrees_of_freedom
        self.n_iter_ = fitted.notes.n_iter
        self.converged_ = fitted.notes.converged
        self.regions_ = fitted.notes.regions
        self.input_kind_ = fitted.notes.input_kind
        self.representation_ = fitted.notes.representation

    def _check_later(
        self, X: ArrayLike, sites: Any, covariates: Any, subjects: Any
    ) -> tuple[Fitted, Inputs]:
        """Return the fitted state, and the arguments once they are checked against it."""
        fitted = state_of(self)
        inputs = fitted.options.inputs(X, sites, covariates, subjects)
        inputs.check_size(len(self.patterns_), len(self.mean_))
        dataframes.check_order(X, fitted.notes.columns, dataframes.carried(self.get_params()))
        if not self._lacks_sites(sites):
            return fitted, inputs
        if len(self.sites_) > 1:
            raise InputError(f"sites is needed: the model knows {listed(self.sites_)}.")
        return fitted, replace(inputs, sites=np.repeat(self.sites_, len(inputs.edges)))

    def _lacks_sites(self, sites: object) -> bool:
        return sites is None and self.site_column is None


dataframes.keep_matrices_plain(SLACC)


def load(path: PathLike) -> SLACC:
    """Read a model that `SLACC.save` wrote, in this release or an earlier one. No code is run."""
    return estimator_of(persistence.read(path))


def options_of(model: SLACC) -> ModelOptions:
    """Return an estimator's parameters as one checked value."""
    return ModelOptions.of(model.get_params())


def state_of(model: SLACC) -> Fitted:
    """Return all that a fitted estimator knows.

    Its parameters and public attributes have the last word, since a program may have set them.
    """
    check_is_fitted(model)
    notes = {name: getattr(model, f"{name}_") for name in _PUBLIC_NOTES}
    return replace(
        model._state.with_notes(**notes),
        options=options_of(model),
        parameters=Parameters(
            model.patterns_, model.coef_, model.latent_variances_, model.noise_variances_
        ),
        sites=model.sites_,
        mean=model.mean_,
        objectives=model.objective_,
    )


def estimator_of(fitted: Fitted) -> SLACC:
    """Wrap a fitted state as an estimator."""
    model = SLACC(**vars(fitted.options))
    model._adopt(fitted)
    return model


def _harmonize(fitted: Fitted, inputs: Inputs) -> Floats:
    result = fitted.harmonize(inputs)
    warn_together(checks.of_result(fitted, inputs, result, fitted.notes.representation))
    return result
