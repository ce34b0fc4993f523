"""The scikit-learn estimator `SLACC`.

The estimator is a front for `harmonizer.py`, which the commands call too. It converts between
the two with `state_of` and `estimator_of`.
"""

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from slacc._files import PathLike
from slacc._utils import Floats
from slacc.checking import checking, flag_all
from slacc.checks import kinds
from slacc.checks import study as checks
from slacc.checks.scans import ScanSummaries
from slacc.exceptions import InputError, listed
from slacc.harmonizing import harmonizer
from slacc.harmonizing.dataframes import (
    column_names,
    in_training_order,
    keep_matrices_plain,
    names_out,
)
from slacc.kinds import AS_GIVEN
from slacc.model import persistence
from slacc.model.inputs import SINGLE_SITE, Inputs, locate_sites
from slacc.model.options import GivenOptions, ModelOptions
from slacc.model.posterior import extended_bic
from slacc.model.state import Fitted

_ROUTED = {"sites": True, "covariates": True, "subjects": True}

# The entries that the docstrings of several methods share.
_SHARED_DOCS = {
    "X": """
        X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            Connectivity matrices, or their lower triangles in the order (1,0), (2,0), (2,1), ...
            A DataFrame may also hold the columns that `site_column`, `subject_column` and
            `covariate_columns` name.""",
    "y": """
        y : object, default=None
            The outcome of a scikit-learn pipeline. It takes no part in the fit, and may not be a
            column of `formula`.""",
    "labels": """
        sites : array-like of shape (n_scans,), default=None
            Site or scanner of each scan. If None, and there is no `site_column`, all scans belong
            to one site, and the model can find patterns but cannot harmonize.
        covariates : DataFrame of shape (n_scans, n_columns), default=None
            The columns that `formula` and `remove` read, such as age. Rows are matched to `X` by
            position, and the index names the scans in messages.
        subjects : array-like of shape (n_scans,), default=None
            Participant of each scan, for repeated scans and travelling subjects. If None, each
            scan is from another participant. It matters only where sites are being learned.""",
}

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _fill_doc(method: _Method) -> _Method:
    """Replace each %(name)s in a method's docstring by that entry of `_SHARED_DOCS`."""
    entries = {name: inspect.cleandoc(text) for name, text in _SHARED_DOCS.items()}
    method.__doc__ = inspect.cleandoc(method.__doc__ or "") % entries
    return method


@dataclass(eq=False, repr=False)
class SLACC(TransformerMixin, BaseEstimator, GivenOptions):
    """Factor connectomes into sparse rank-1 patterns, and remove the effect of site.

    Each matrix is modelled as a weighted sum of patterns plus noise. The weights, or scores, depend
    on the site and the covariates, and their variances and the noise depend on the site. This is
    the model of Zhang, Tuzhilina and Park (2026), equations 1 and 2.

    Parameters
    ----------
    n_patterns : int, default=20
        Number of patterns, the paper's L. It must be below the number of regions.
    formula : str, default=None
        Covariate effects to keep, such as "age + I(age**2) + sex". If None, every column of
        `covariates` is kept, except those of `remove`.
    remove : str, default=None
        Covariate effects to take out, such as "mean_fd", written like a formula. Each scan is moved
        to the training mean of these terms, also at a reference site. No term may be in both.
    fit_on : str, default=None
        Condition on a column of `covariates`, such as "group=control". The sites, also new ones,
        are learned only from the scans that meet it. That column is not a covariate.
    measure : str, default="auto"
        Kind of value in `X`. It decides how the values are modelled and what is returned.

        - "auto": "correlation" if `X` holds square, valid correlation matrices, and otherwise
          "as-given".
        - "as-given": any symmetric measure. If its values end at zero, the harmonized ones do too.
        - "correlation": modelled as Fisher z, and returned as valid correlation matrices. The site
          effect is also removed from their logarithm and their eigenvalues.
        - "counts": such as streamline counts. They are modelled as square roots and stay
          non-negative. A zero stays zero.
        - "sparse": any other measure in which 0 means that there is no edge, such as mean FA or
          thresholded correlations. A zero stays zero, and takes no part in a site's mean.
        - "covariance": covariances or precisions. They stay positive semidefinite, and the site
          effect is removed from the diagonal too. Edge vectors must hold the diagonal.
        - "partial-correlation": returned between -1 and 1, with the diagonal that they had.
    missing : {"error", "keep"}, default="error"
        What to do with an edge that is NaN. With "keep", the fit uses the other edges, and the
        missing one stays NaN in the result.
    unknown_sites : {"error", "learn"}, default="error"
        What to do with a site that the model has not seen. With "learn", it is estimated from the
        scans that are passed, for that call alone. Their results then depend on one another.
    site_column : str, default=None
        Column of a DataFrame `X` that replaces the argument `sites`.
    subject_column : str, default=None
        Column of a DataFrame `X` that replaces the argument `subjects`.
    covariate_columns : list of str, default=None
        Columns of a DataFrame `X` that replace the argument `covariates`. If None and `site_column`
        is set, they are those of `formula`, `remove` and `fit_on`. The others are edges.
    include_diagonal : bool, default=False
        Whether to model the diagonal too. Edge vectors then run (0,0), (1,0), (1,1), ...
    center : bool, default=True
        Whether to subtract each edge's training mean before the fit. `transform` adds it back.
    harmonization : {"pooled", "paper"}, default="pooled"
        Harmonization method. "paper" removes the site effect from the scores and rescales the noise
        (section 2.8 of the paper). "pooled" is this project's method, which also corrects the mean
        and scale of each edge. A pooled model can be set to "paper" without a new fit.
    reference_site : str, default=None
        Site towards which scans are harmonized. Its own scans stay unchanged. If None, the target
        is the average of the training sites. It can be set without a new fit.
    penalty : float, default=None
        Weight of the truncated lasso penalty on the loadings. If None, it is log(n_scans). With 0,
        the patterns are dense.
    tau : float, default=None
        Loading at which the lasso is truncated. If None, it is ``0.5 * sqrt(log(n_regions *
        n_patterns) / n_scans)``.
    threshold : bool, default=True
        Whether to set small loadings to zero while the fit searches for the nonzero ones. The
        threshold is `tau`, or less for a strong pattern in uncentred data. False solves the
        paper's objective as written, which is hardly sparse on real data.
    init : {"hosvd", "cp", "random"} or array-like of shape (n_regions, n_patterns), default="hosvd"
        Starting patterns: from a higher-order SVD, from a CP decomposition, random, or given.
    max_iter : int, default=500
        Greatest number of EM iterations.
    tol : float, default=0.003
        The fit stops when an iteration gains less than this log-likelihood per free parameter.
    random_state : int, default=None
        Seed of the "cp" and "random" starts. Nothing else is random.
    verbose : bool, default=False
        Whether to show a progress bar.
    allow : str or list of str, default=None
        Stops to override, each as "CAUSE" or "CAUSE=NAME", such as "values=age". A stop's message
        ends with its entry. This is not saved with the model.

    Attributes
    ----------
    patterns_ : ndarray of shape (n_regions, n_patterns)
        Loading of each region on each pattern, the paper's U. Each column has unit length.
    coef_ : ndarray of shape (n_sites + n_covariates, n_patterns)
        Effects on the scores, the paper's B: an intercept for each of `sites_`, and then a row for
        each of `covariate_names_`.
    latent_variances_ : ndarray of shape (n_sites, n_patterns)
        Variance of each score at each site, the paper's sigma squared.
    noise_variances_ : ndarray of shape (n_sites,)
        Variance of the noise at each site, the paper's phi squared.
    sites_ : ndarray of shape (n_sites,)
        Names of the training sites as sorted text, followed by any sites that were added.
    covariate_names_ : list of str
        Names of the columns of the design matrix: those of `formula`, and then those of `remove`.
    mean_ : ndarray of shape (n_edges,)
        Value that is subtracted from each modelled edge.
    log_likelihood_ : float
        Log-likelihood of the training scans.
    degrees_of_freedom_ : int
        Number of free parameters, in which only the nonzero loadings count.
    objective_ : ndarray of shape (n_iterations,)
        Penalized negative log-likelihood after each iteration.
    converged_ : bool
        Whether the fit reached `tol` within `max_iter` iterations.
    n_iter_ : int
        Number of iterations that were run.
    n_features_in_ : int
        Number of edges, plus any other columns of a DataFrame `X`.
    feature_names_in_ : ndarray of shape (n_features,)
        Columns of `X`. It is defined only if `X` was a DataFrame with text names.
    regions_ : list of str or None
        Names of the regions, if the command line or the workflow fitted the model.
    input_kind_ : str or None
        Kind of value in the files, as `--input` names it, for such a model.
    representation_ : str or None
        Representation in which such a model was fitted, such as "spectral" or "fisher-z".

    Examples
    --------
    The second of two sites adds 1 to every edge. Harmonization removes that difference.

    >>> import numpy as np
    >>> from slacc import SLACC
    >>> sites = np.repeat(["A", "B"], 30)
    >>> X = np.random.default_rng(0).normal(size=(60, 45))  # 10 regions have 45 edges
    >>> X[sites == "B"] += 1
    >>> model = SLACC(n_patterns=2).fit(X, sites=sites)
    >>> model.patterns_.shape
    (10, 2)
    >>> harmonized = model.transform(X, sites=sites)
    >>> print(abs(harmonized[sites == "B"].mean() - harmonized[sites == "A"].mean()) < 0.1)
    True
    """

    __metadata_request__fit = _ROUTED
    __metadata_request__transform = _ROUTED
    __metadata_request__score = _ROUTED

    allow: str | Sequence[str] | None = field(default=None, kw_only=True)

    @_fill_doc
    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Self:
        """Estimate the patterns and the site effects.

        Parameters
        ----------
        %(X)s
        %(y)s
        %(labels)s

        Returns
        -------
        self : SLACC
            The fitted estimator.

        Raises
        ------
        ValueError
            If the design, a covariate or a scan would make the result wrong.

        Warns
        -----
        StudyWarning
            If the result is right, but you should know something about it.
        """
        with checking(self.allow) as checked:
            options, modelled, table = training_scans(self, X, sites, covariates, subjects, y)
            options.check_for(modelled.layout.n_regions)
            checked.settle()
            fitted = harmonizer.fit(modelled, options, table)
            if not fitted.notes.converged:
                message = f"SLACC did not converge in {fitted.notes.n_iter} iterations."
                warnings.warn(f"{message} Raise max_iter.", ConvergenceWarning, stacklevel=2)
        self._adopt(fitted.with_notes(columns=column_names(X)))
        return self

    @_fill_doc
    def transform(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Floats:
        """Remove the site effects from scans.

        The result for a scan depends on that scan alone, unless its site is being learned because
        of `unknown_sites="learn"`.

        Parameters
        ----------
        %(X)s
        %(labels)s

        Returns
        -------
        harmonized : ndarray of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            The harmonized scans, in the form and the kind of value of `X`.
        """
        with checking(self.allow) as checked:
            fitted, inputs = self._check_later(X, sites, covariates, subjects)
            if self._has_no_sites(sites) and list(self.sites_) == [SINGLE_SITE]:
                flag_all([checks.NO_SITES])
            flag_all(kinds.wrong_representation(inputs, fitted))
            ready = _checked_for(fitted, inputs)
            checked.settle()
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
        # The study package imports this one, so the study supplies the step that needs both.
        if not hasattr(study, "_harmonized_by"):
            raise InputError(
                f"study must be what read_study returns, got {type(study).__name__}. "
                "For an array, use transform."
            )
        with checking(self.allow):
            return study._harmonized_by(state_of(self), valid_correlation)

    @_fill_doc
    def fit_transform(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Floats:
        """Fit the model, and harmonize the same scans.

        Parameters
        ----------
        %(X)s
        %(y)s
        %(labels)s

        Returns
        -------
        harmonized : ndarray of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            The harmonized scans, in the form and the kind of value of `X`.
        """
        with checking(self.allow):
            if self._has_no_sites(sites):
                flag_all([checks.NO_SITES])
        self.fit(X, y, sites=sites, covariates=covariates, subjects=subjects)
        with checking(self.allow):
            return _harmonize(*self._check_later(X, sites, covariates, subjects))

    @_fill_doc
    def latent_scores(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
        harmonized: bool = False,
        shrunk: bool = False,
    ) -> Floats:
        """Estimate each scan's score on each pattern.

        By default these are least-squares scores, which can be tested against any covariate.

        Parameters
        ----------
        %(X)s
        %(labels)s
        harmonized : bool, default=False
            Whether to remove the site effects from the scores by the paper's equation 14, which
            uses the covariates.
        shrunk : bool, default=False
            If True, return the posterior means of the paper's equation 5. They are drawn towards
            what the scan's site and covariates predict, so a test of them against a covariate of
            the formula finds effects that are not there.

        Returns
        -------
        scores : ndarray of shape (n_scans, n_patterns)
            The scores, in the order of the columns of `patterns_`.
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        with checking(self.allow):
            ready = _checked_for(fitted, inputs)
        return ready.scores(inputs, shrunk=shrunk, harmonized=harmonized)

    @_fill_doc
    def score(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> float:
        """Compute the mean log-likelihood of scans, by the paper's equation 3.

        Parameters
        ----------
        %(X)s
        %(y)s
        %(labels)s

        Returns
        -------
        log_likelihood : float
            Mean over the scans. Higher is better. It refers to the modelled values, such as Fisher
            z, so it cannot compare models of different measures.
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        with checking(self.allow):
            return float(harmonizer.ready_for(fitted, inputs).log_likelihoods(inputs).mean())

    def bic(self, gamma: float = 0) -> float:
        """Compute the Bayesian information criterion of the training scans (equation 13).

        Parameters
        ----------
        gamma : float, default=0
            Weight of the extended BIC's further penalty, from 0 to 1. With 0, it is the usual BIC.

        Returns
        -------
        bic : float
            The criterion. Lower is better.
        """
        check_is_fitted(self)
        size = self._state.notes.sample_size, len(self.mean_)
        return extended_bic(self.log_likelihood_, self.degrees_of_freedom_, size, gamma)

    @_fill_doc
    def add_sites(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Self:
        """Return a new model that also knows these sites, each learned from its own scans.

        The patterns and the covariate effects stay fixed, so the results for known sites do not
        change. Pass only scans from sites that the model does not know yet.

        Parameters
        ----------
        %(X)s
        %(labels)s

        Returns
        -------
        model : SLACC
            A fitted copy with the new sites at the end of `sites_`. This model is not changed.

        Examples
        --------
        >>> import numpy as np
        >>> from slacc import SLACC
        >>> X = np.random.default_rng(0).normal(size=(60, 45))
        >>> model = SLACC(2).fit(X[:40], sites=["A", "B"] * 20)
        >>> model.add_sites(X[40:], sites=["C"] * 20).sites_.tolist()
        ['A', 'B', 'C']
        """
        fitted, inputs = self._check_later(X, sites, covariates, subjects)
        with checking(self.allow):
            extended = harmonizer.with_new_sites(fitted, inputs)
        model = copy.copy(self)
        model._adopt(extended)
        return copy.deepcopy(model)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """Name the edges that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the columns of `X`. If None, those of training are used.

        Returns
        -------
        names : ndarray of shape (n_edges,)
            The names of the edge columns of `X`. If it had none, each edge is named after its two
            regions, as in "2-1".
        """
        return names_out(input_features, state_of(self))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which `slacc.load` reads.

        The file holds no participant's data, so it can be shared.

        Parameters
        ----------
        path : str or path-like
            File to write, usually ending in ".npz". An existing file is replaced.
        """
        persistence.write(path, state_of(self))

    @property
    def n_features_in_(self) -> int:
        """The number of edges, plus any other columns of a DataFrame `X`."""
        return len(self._state.notes.columns or ()) or self._state.layout.n_edges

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
        X = in_training_order(X, fitted)
        inputs = fitted.options.inputs(X, sites, covariates, subjects)
        inputs.check_size(len(self.patterns_), len(self.mean_))
        if not self._has_no_sites(sites):
            return fitted, inputs
        if len(self.sites_) > 1:
            raise InputError(f"sites is needed: the model knows {listed(self.sites_)}.")
        return fitted, replace(inputs, sites=np.repeat(self.sites_, len(inputs.edges)))

    def _has_no_sites(self, sites: object) -> bool:
        return sites is None and self.site_column is None


keep_matrices_plain(SLACC)


def training_scans(
    model: SLACC, X: ArrayLike, sites: Any, covariates: Any, subjects: Any, y: Any = None
) -> tuple[ModelOptions, Inputs, pd.DataFrame]:
    """Check the arguments of a fit, and the study that they hold.

    Return the options, and the modelled values and the table of the scans that it learns from.
    """
    inputs = options_of(model).inputs(X, sites, covariates, subjects)
    options = options_of(model, inputs)
    modelled = harmonizer.without_fit_on(options.modelled(inputs), options)
    flag_all(kinds.of_inputs(inputs, options.measure))
    stated = options.measure != AS_GIVEN
    scans = ScanSummaries.of(modelled)
    rows = harmonizer.learnable_scans(scans, options, inputs.covariates, stated, chosen=True)
    if y is not None:
        flag_all(checks.of_outcome(y, modelled.covariates, options))
        if model._has_no_sites(sites):
            flag_all([checks.NO_SITES])
    return options, modelled.subset(rows), inputs.covariates[rows]


def inputs_for(
    model: SLACC, X: ArrayLike, sites: Any = None, covariates: Any = None, subjects: Any = None
) -> tuple[ModelOptions, Inputs]:
    """Check the arguments of a function that takes an estimator, which need not be fitted."""
    if not isinstance(model, SLACC):
        raise InputError(f"model must be a SLACC, got {type(model).__name__}.")
    if hasattr(model, "_state"):
        fitted, inputs = model._check_later(X, sites, covariates, subjects)
        return fitted.options, inputs
    inputs = options_of(model).inputs(X, sites, covariates, subjects)
    return options_of(model, inputs), inputs


def options_of(model: SLACC, inputs: Inputs | None = None) -> ModelOptions:
    """Return an estimator's parameters as one checked value.

    With `measure="auto"`, the kind is that of the `inputs` if they are given, or else that of the
    last fit. Both of the kinds that it chooses from take their arguments alike.
    """
    options = ModelOptions.of(model.get_params())
    if model.measure == "auto" and inputs is None and hasattr(model, "_state"):
        return replace(options, measure=model._state.options.measure)
    undecided = model.measure == "auto" and not model.include_diagonal
    if undecided and inputs and kinds.are_correlations(inputs.original):
        return replace(options, measure="correlation")
    return options


def state_of(model: SLACC) -> Fitted:
    """Return a fitted estimator's state, with any parameters that a program has set since."""
    check_is_fitted(model)
    return replace(model._state, options=options_of(model))


def estimator_of(fitted: Fitted) -> SLACC:
    """Wrap a fitted state as an estimator."""
    model = SLACC(**vars(fitted.options))
    model._adopt(fitted)
    return model


def _checked_for(fitted: Fitted, inputs: Inputs) -> Fitted:
    """Check later scans, and learn their unknown sites if the options allow it."""
    fitted = harmonizer.ready_for(fitted, inputs)
    locate_sites(inputs.sites, fitted.sites)
    checks.check_later_scans(inputs, fitted)
    return fitted


def _harmonize(fitted: Fitted, inputs: Inputs) -> Floats:
    """Harmonize checked inputs, and check the range of the results."""
    result = fitted.harmonize(inputs)
    flag_all(kinds.of_result(fitted, inputs, result, fitted.notes.representation))
    return result
