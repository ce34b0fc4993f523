"""The estimator's parameters as one immutable value, with the checks of their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc.exceptions import InputError, listed
from slacc.model.conditions import Condition
from slacc.model.design import needed_columns
from slacc.model.em import STARTS, Settings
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
    fit_on: str | None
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
            fit_on=None,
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
    for name in ("formula", "remove", "fit_on"):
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

    expected = f"one of {STARTS}, or a finite ({n_regions}, {count}) array with no empty column"
    if isinstance(init, str):
        require("init", init in STARTS, expected)
    else:
        init = np.array(init, dtype=float)
        usable = init.shape == (n_regions, count) and np.isfinite(init).all()
        require("init", bool(usable and init.any(axis=0).all()), expected)
    passed_on = {name: params[name] for name in ("penalty", "tau", "threshold", "max_iter", "tol")}
    return Settings(int(count), init=init, random_state=seed, **passed_on)


def check_whole_number(name: str, value: Any, least: int) -> None:
    """Raise an InputError unless the argument called `name` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def carried(params: dict[str, Any]) -> dict[str, Any]:
    """Return the columns of `X` that replace `sites`, `subjects` and `covariates`."""
    roles = {"sites": params["site_column"], "subjects": params["subject_column"]}
    covariates = params["covariate_columns"]
    if covariates is None and roles["sites"] is not None:
        named = needed_columns(params["formula"] or "", params["remove"]) or []
        if params["fit_on"]:
            named.append(Condition.of(params["fit_on"], "fit_on").column)
        covariates = list(dict.fromkeys(named)) or None
    roles["covariates"] = [covariates] if isinstance(covariates, str) else covariates
    return {role: columns for role, columns in roles.items() if columns is not None}


def unpack(X: Any, roles: dict[str, Any], **given: Any) -> tuple[Any, dict[str, Any]]:
    """Split `X` into its edges and the arguments that it holds, which are added to `given`."""
    if not roles:
        return X, given
    if not isinstance(X, pd.DataFrame):
        raise InputError(f"X must be a DataFrame with the column {listed(role_columns(roles))}.")
    if absent := [name for name in role_columns(roles) if name not in X.columns]:
        raise InputError(f"X has no column {listed(absent)}.")
    if twice := [role for role in roles if given[role] is not None]:
        raise InputError(f"{twice[0]} is given twice: as an argument, and as a column of X.")
    taken = {role: X[list(c) if role == "covariates" else c] for role, c in roles.items()}
    return X.drop(columns=role_columns(roles)), given | taken


def role_columns(roles: dict[str, Any]) -> list[str]:
    """Return the names of the columns that hold the sites, subjects and covariates."""
    single = [roles[role] for role in ("sites", "subjects") if role in roles]
    return list(dict.fromkeys([*single, *roles.get("covariates", ())]))
