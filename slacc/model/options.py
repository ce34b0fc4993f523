"""The estimator's parameters as one checked value, and the columns of `X` that they name.

A DataFrame `X` may hold the sites and covariates beside the edges. This lets the estimator work in
a scikit-learn pipeline without metadata routing. `roles` maps each of the arguments `sites`,
`subjects` and `covariates` to the columns that replace it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import wraps
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, Severity, listed, warn
from slacc.model.design import needed_columns
from slacc.model.em import METHODS, Settings
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES

_CHOICES = {
    "harmonization": ("pooled", "paper"),
    "measure": tuple(MEASURES),
    "missing": ("error", "keep"),
    "unknown_sites": ("error", "learn"),
}


@dataclass(frozen=True)
class ModelOptions:
    """The parameters of `SLACC`, which documents them and gives their defaults."""

    n_patterns: int
    formula: str | None
    remove: str | None
    measure: str
    missing: str
    unknown_sites: str
    site_column: str | None
    subject_column: str | None
    covariate_columns: Sequence[str] | None
    include_diagonal: bool
    center: bool
    harmonization: str
    reference_site: str | None
    penalty: float | None
    tau: float | None
    threshold: bool
    init: Any
    max_iter: int
    tol: float
    random_state: Any
    verbose: bool

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "ModelOptions":
        """Take the options from what an estimator's `get_params` returns."""
        for name, choices in _CHOICES.items():
            if not isinstance(params[name], str) or params[name] not in choices:
                expected = " or ".join(map(repr, choices))
                raise InputError(f"{name} must be {expected}, got {params[name]!r}.")
        return cls(**{each.name: params.get(each.name) for each in fields(cls)})  # type: ignore[arg-type]

    @property
    def takes_diagonal(self) -> bool:
        """Whether an edge vector holds the diagonal too."""
        return self.include_diagonal or MEASURES[self.measure].separate_diagonal

    @property
    def models_diagonal(self) -> bool:
        """Whether the patterns describe the diagonal too."""
        return self.include_diagonal and not MEASURES[self.measure].separate_diagonal

    def for_arrays(self) -> "ModelOptions":
        """Return the same options for an `X` that carries no sites or covariates as columns."""
        return replace(self, site_column=None, subject_column=None, covariate_columns=None)

    def for_patterns(self, **changes: Any) -> "ModelOptions":
        """Return the options of a quiet fit to modelled values, which learns the patterns alone."""
        plain = replace(
            self.for_arrays(),
            measure="as-given",
            include_diagonal=self.models_diagonal,
            harmonization="paper",
            reference_site=None,
            verbose=False,
        )
        if "formula" in changes:
            plain = replace(plain, remove=None)
        return replace(plain, **changes)

    def inputs(
        self, X: ArrayLike, sites: Any = None, covariates: Any = None, subjects: Any = None
    ) -> Inputs:
        """Check the arguments of one of the estimator's methods."""
        roles = carried(vars(self))
        X, given = unpack(X, roles, sites=sites, covariates=covariates, subjects=subjects)
        keep = self.missing == "keep"
        inputs = Inputs.of(X, diagonal=self.takes_diagonal, keep_missing=keep, **given)
        return inputs.with_diagonal_apart() if MEASURES[self.measure].separate_diagonal else inputs

    def modelled(self, inputs: Inputs) -> Inputs:
        """Transform the edges into the values that the patterns describe."""
        return MEASURES[self.measure].transform(inputs)


def solver_settings(options: ModelOptions, n_regions: int) -> Settings:
    """Check the options that concern the solver, and gather them."""
    params = vars(options)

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

    count = params["n_patterns"]
    init = params["init"]
    seed = params["random_state"]
    require(
        "n_patterns",
        is_number("n_patterns", Integral, 1) and count < n_regions,
        f"a whole number from 1 to {n_regions - 1}, below the number of regions",
    )
    for name in ("formula", "remove"):
        require(name, isinstance(params[name], str | None), "text or None")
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


def carried(params: dict[str, Any]) -> dict[str, Any]:
    """Return the columns of `X` that replace `sites`, `subjects` and `covariates`."""
    roles = {"sites": params["site_column"], "subjects": params["subject_column"]}
    covariates = params["covariate_columns"]
    if covariates is None and roles["sites"] is not None:
        covariates = needed_columns(params["formula"] or "", params["remove"]) or None
    roles["covariates"] = [covariates] if isinstance(covariates, str) else covariates
    return {role: columns for role, columns in roles.items() if columns is not None}


def unpack(X: Any, roles: dict[str, Any], **given: Any) -> tuple[Any, dict[str, Any]]:
    """Split `X` into its edges and the arguments that it holds, which are added to `given`."""
    if not roles:
        return X, given
    if not isinstance(X, pd.DataFrame):
        raise InputError(f"X must be a DataFrame with the column {listed(_names(roles))}.")
    if absent := [name for name in _names(roles) if name not in X.columns]:
        raise InputError(f"X has no column {listed(absent)}.")
    if twice := [role for role in roles if given[role] is not None]:
        raise InputError(f"{twice[0]} is given twice: as an argument, and as a column of X.")
    taken = {role: X[list(c) if role == "covariates" else c] for role, c in roles.items()}
    return X.drop(columns=_names(roles)), given | taken


def column_names(X: Any) -> list[str] | None:
    """Return the columns of `X` if it is a DataFrame with text names, and otherwise None."""
    named = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
    return list(X.columns) if named else None


def names_out(
    given: Any,
    trained: list[str] | None,
    roles: dict[str, Any],
    layout: Layout,
    regions: list[str] | None,
) -> NDArray[np.object_]:
    """Name the edges of the output. `given` is scikit-learn's `input_features`."""
    if given is not None and trained is not None and list(given) != trained:
        raise InputError("input_features is not equal to feature_names_in_.")
    if (columns := trained if given is None else given) is None:
        labels = regions or [str(i + 1) for i in range(layout.n_regions)]
        names = [f"{labels[a]}-{labels[b]}" for a, b in zip(*layout.pairs, strict=True)]
    elif len(names := _edge_names(columns, roles)) != layout.n_edges:
        raise InputError(f"input_features should have length equal to {layout.n_edges} edges.")
    return np.array(names, dtype=object)


def check_order(X: Any, trained: Any, roles: dict[str, Any]) -> None:
    """Warn if the edge columns of `X` are not in the order of training."""
    if trained is None or (names := column_names(X)) is None:
        return
    now = _edge_names(names, roles)
    before = _edge_names(trained, roles)
    if moved := [new for new, old in zip(now, before, strict=False) if new != old]:
        warn(
            f"The column {listed(moved, 3)} of X stood elsewhere in training, or was not there. "
            "Edges are matched by position, so put the columns in the same order.",
            Severity.ALL_RESULTS,
        )


def keep_matrices_plain(estimator: type) -> None:
    """Make `set_output` skip input of shape (n, V, V), which no table can hold."""

    def plain(wrapped: Any) -> Callable[..., Any]:
        @wraps(wrapped)
        def choose(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
            first = X[:1] if isinstance(X, list | tuple) else X
            matrices = getattr(first, "ndim", None) == 3 or (first is not X and np.ndim(first) == 3)
            return (wrapped.__wrapped__ if matrices else wrapped)(self, X, *args, **kwargs)

        return choose

    for name in ("transform", "fit_transform"):
        setattr(estimator, name, plain(getattr(estimator, name)))


def check_whole_number(name: str, value: Any, least: int) -> None:
    """Raise an InputError unless the argument called `name` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def _edge_names(names: Any, roles: dict[str, Any]) -> list[str]:
    others = set(_names(roles))
    return [name for name in names if name not in others]


def _names(roles: dict[str, Any]) -> list[str]:
    single = [roles[role] for role in ("sites", "subjects") if role in roles]
    return list(dict.fromkeys([*single, *roles.get("covariates", ())]))
