"""The scikit-learn estimator."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from slacc._files import PathLike
from slacc._utils import Floats, progress_bar
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, gravest_first, listed, warn, warn_together
from slacc.model import dataframes, persistence, training
from slacc.model.checks import scans
from slacc.model.checks import study as audit
from slacc.model.checks.sites import summaries
from slacc.model.correction import paper
from slacc.model.design import Design, check_estimable, variables
from slacc.model.inputs import SINGLE_SITE, Inputs, check_sites_vary, index_sites, varying_edges
from slacc.model.measures import MEASURES, representations
from slacc.model.posterior import Parameters, extended_bic
from slacc.model.state import Fitted, check_choices, reference_among, solver_settings

_ROUTED = {"sites": True, "covariates": True, "subjects": True}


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

    _audited = True  # fits that the package repeats on one study need not repeat its warnings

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
        inputs = self._checked(X, sites=sites, covariates=covariates, subjects=subjects)
        self._fit(inputs, sites_in_y=y is not None and self._lacks_sites(sites))
        self._columns = dataframes.column_names(X)
        return self

    def _fit(self, inputs: Inputs, modelled: bool = False, sites_in_y: bool = False) -> Self:
        settings = solver_settings(self.get_params(), inputs.layout.n_regions)
        names, site = index_sites(inputs.sites, inputs.subjects)
        if self.reference_site is not None:
            reference_among(self.reference_site, names)
        with audit.explaining(inputs.covariates, inputs.sites, self.formula):
            design = Design.learn(self.formula, inputs.covariates)
            matrix = design.matrix(inputs.covariates)
            check_estimable(matrix, site)
        check_sites_vary(inputs)

        measure = MEASURES[self.measure]
        given = inputs
        inputs = inputs if modelled else measure.transform(inputs)
        if self._audited:
            warn_together(scans.of_inputs(given, self.measure))
        profiles = self._audit(inputs, design, sites_in_y)
        varying = varying_edges(inputs.edges)
        data = training.observe(inputs, 0.0 * varying, site, len(names), matrix.to_numpy())
        data = training.centered(data, self.center, varying)
        with progress_bar(f"Fitting {self.n_patterns} patterns", None, self.verbose) as advance:
            data, solution = training.train(data, settings, advance)
        found, pooled = solution.parameters, None
        if self.harmonization == "pooled":
            pooled = measure.learn_pooled(data, found, varying)
        described = names, data.head_counts, data.center, varying, design
        self._fitted = Fitted(found, *described, measure.learn(data, pooled), pooled)

        self.covariate_names_ = list(matrix.columns)
        self.log_likelihood_ = solution.log_likelihood
        self.degrees_of_freedom_ = found.degrees_of_freedom
        self.objective_, self.n_iter_ = solution.objectives, len(solution.objectives)
        self.converged_ = solution.converged
        self.regions_: list[str] | None = None
        self.input_kind_: str | None = None
        self.representation_: str | None = None
        self._reading: dict[str, Any] | None = None  # how to read more files like the training's
        self._companion: SLACC | None = None  # see matrix_log.py
        self._sample_size = float(data.weights.sum())
        self._columns = None
        self._profiles = profiles
        if not self.converged_:
            message = f"SLACC did not converge in {self.n_iter_} iterations. Raise max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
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
        fitted, inputs = self._prepared(X, sites=sites, covariates=covariates, subjects=subjects)
        if self._audited and self._lacks_sites(sites) and list(self.sites_) == [SINGLE_SITE]:
            warn(audit.NO_SITES)
        if self._audited:
            warn_together(scans.wrong_representation(inputs, fitted, self.representation_))
        self._audit_later(inputs)
        return self._harmonized(fitted, inputs)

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
        return study._harmonized_by(self, valid_correlation)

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
            warn(audit.NO_SITES)
        self.fit(X, y, sites=sites, covariates=covariates, subjects=subjects)
        fitted, inputs = self._prepared(X, sites=sites, covariates=covariates, subjects=subjects)
        return self._harmonized(fitted, inputs)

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
        fitted, inputs = self._prepared(X, sites=sites, covariates=covariates, subjects=subjects)
        self._audit_later(inputs)
        data, parameters = fitted.observe(inputs), fitted.parameters
        if shrunk:
            scores, _ = training.posterior(data, parameters)
        else:
            scores = training.least_squares(data, parameters.patterns)
        if not harmonized:
            return scores
        return paper.harmonize_scores(data, parameters, fitted.target(self.reference_site), scores)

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
        fitted, inputs = self._prepared(X, sites=sites, covariates=covariates, subjects=subjects)
        return float(training.posterior(fitted.observe(inputs), fitted.parameters)[1].mean())

    def bic(self, gamma: float = 0) -> float:
        """The BIC of the training subjects, or with `gamma` up to 1 the extended BIC."""
        check_is_fitted(self)
        size = self._sample_size, len(self.mean_)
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
        inputs = self._matching(X, sites=sites, covariates=covariates, subjects=subjects)
        model = copy.deepcopy(self)
        model._fitted = model._fitted.with_sites(inputs)
        self._audit_later(inputs)
        if model._companion is not None and model._reading is not None:
            edges = representations.from_paper_logarithms(
                inputs.edges, model._reading["log_offset"]
            )
            whole = replace(inputs, edges=edges, layout=replace(inputs.layout, diagonal=True))
            model._companion._fitted = model._companion._fitted.with_sites(whole)
        return model

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """The edges' names: those of the columns of `X`, or else their two regions'."""
        check_is_fitted(self)
        layout = Layout(len(self.patterns_), self._takes_diagonal)
        roles = dataframes.carried(self.get_params())
        return dataframes.names_out(input_features, self._columns, roles, layout, self.regions_)

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which holds no subject's data. `slacc.load` reads it."""
        check_is_fitted(self)
        persistence.write(path, self._saved())

    @property
    def n_features_in_(self) -> int:
        """The number of edges, p, and of any columns that `X` carries beside them."""
        if self._columns is not None:
            return len(self._columns)
        return Layout(len(self.patterns_), self._takes_diagonal).n_edges

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The columns of `X`, if it was a DataFrame with names."""
        if self._columns is None:
            raise AttributeError("feature_names_in_")
        return np.array(self._columns, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = self.measure == "counts"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _fitted(self) -> Fitted:
        """The public attributes have the last word, since a program may have set them."""
        arrays = self.patterns_, self.coef_, self.latent_variances_, self.noise_variances_
        return replace(
            self._core, parameters=Parameters(*arrays), sites=self.sites_, mean=self.mean_
        )

    @_fitted.setter
    def _fitted(self, fitted: Fitted) -> None:
        self._core, self.sites_, self.mean_ = fitted, fitted.sites, fitted.mean
        self.patterns_, self.coef_ = fitted.parameters.patterns, fitted.parameters.coef
        self.latent_variances_ = fitted.parameters.latent_variances
        self.noise_variances_ = fitted.parameters.noise_variances

    def _checked(self, X: ArrayLike, **given: Any) -> Inputs:
        params = self.get_params()
        check_choices(params)
        X, given = dataframes.unpack(X, dataframes.carried(params), **given)
        keep = self.missing == "keep"
        inputs = Inputs.of(X, diagonal=self._takes_diagonal, keep_missing=keep, **given)
        return inputs.with_diagonal_apart() if MEASURES[self.measure].separate_diagonal else inputs

    @property
    def _takes_diagonal(self) -> bool:
        """Whether an edge vector holds the diagonal too."""
        return self.include_diagonal or MEASURES[self.measure].separate_diagonal

    def _matching(self, X: ArrayLike, **given: Any) -> Inputs:
        """Checked against the fit too."""
        check_is_fitted(self)
        inputs = self._checked(X, **given)
        inputs.check_size(len(self.patterns_), len(self.mean_))
        dataframes.check_order(X, self._columns, dataframes.carried(self.get_params()))
        if not self._lacks_sites(given["sites"]):
            return inputs
        if len(self.sites_) > 1:
            raise InputError(f"sites is needed: the model knows {listed(self.sites_)}.")
        return replace(inputs, sites=np.repeat(self.sites_, len(inputs.edges)))

    def _prepared(self, X: ArrayLike, **given: Any) -> tuple[Fitted, Inputs]:
        """With the sites that may be learned from these scans."""
        inputs = self._matching(X, **given)
        unknown = ~np.isin(inputs.sites, self.sites_)
        if self.unknown_sites == "learn" and unknown.any():
            return self._fitted.with_sites(inputs.subset(unknown)), inputs
        return self._fitted, inputs

    def _harmonized(self, fitted: Fitted, inputs: Inputs) -> Floats:
        result = fitted.harmonize(inputs, self.harmonization, fitted.target(self.reference_site))
        if self._audited:
            warn_together(self._problems_of(fitted, inputs, result))
        return result

    def _problems_of(self, fitted: Fitted, inputs: Inputs, result: Floats) -> list[str]:
        as_given = self.representation_ in (None, "as-given")
        problems = list(scans.of_result(fitted, inputs, result, as_given))
        if self.harmonization == "pooled":
            problems += scans.blown_up(fitted, inputs, fitted.target(self.reference_site))
        return problems

    def _lacks_sites(self, sites: object) -> bool:
        return sites is None and self.site_column is None

    def _audit(self, modelled: Inputs, design: Design, sites_in_y: bool) -> audit.Profiles:
        """Warn of what is amiss, and return what later scans are to be held against."""
        table, (found, limits) = modelled.covariates, audit.of_scans(modelled)
        if self._audited:
            of_table = audit.of_table(table, modelled.sites, modelled.subjects, self.formula)
            if sites_in_y:
                found.append(audit.NO_SITES)
            for message in gravest_first([*of_table, *found]):
                warn(message)
        return {
            "covariates": audit.covariate_profiles(table, variables(design.terms)),
            "columns": summaries(table, modelled.subjects),
            "scans": limits,
        }

    def _audit_later(self, inputs: Inputs) -> None:
        """Warn of what is amiss in scans that come to the model, and in any sites new to it."""
        if not self._audited:
            return
        found = list(audit.later(inputs, self._fitted, self.center, self._profiles))
        if (new := ~np.isin(inputs.sites, self.sites_)).any():
            participants = inputs.covariates[new], inputs.sites[new], inputs.subjects[new]
            found += audit.of_new_sites(*participants, self._fitted, self._profiles)
        for message in gravest_first(found):
            warn(message)

    def _saved(self) -> persistence.Saved:
        attributes = {name: getattr(self, name) for name in (*persistence.NOTES, "objective_")}
        companion = None if self._companion is None else self._companion._saved()
        return persistence.Saved(self.get_params(), self._fitted, attributes, companion)


dataframes.keep_matrices_plain(SLACC)


def load(path: PathLike) -> SLACC:
    """Read a model that `SLACC.save` wrote, in this release or an earlier one. No code is run."""
    return _restored(persistence.read(path))


def _restored(saved: persistence.Saved) -> SLACC:
    model = SLACC(**saved.params)
    model._fitted = saved.fitted
    model.__dict__.update(saved.attributes)
    model._companion = None if saved.companion is None else _restored(saved.companion)
    return model
