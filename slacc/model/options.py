"""The estimator's parameters as one value, with the checks of their values."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc.exceptions import InputError, listed
from slacc.kinds import AS_GIVEN
from slacc.model.column import Condition
from slacc.model.design import needed_columns
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES

STARTS = ("hosvd", "cp", "random")
_CHOICES = {
    "harmonization": ("pooled", "paper"),
    "measure": tuple(MEASURES),
    "missing": ("error", "keep"),
    "unknown_sites": ("error", "learn"),
}


@dataclass(eq=False, repr=False)
class GivenOptions:
    """The parameters of `SLACC`, which documents them, with their defaults and before any check."""

    n_patterns: int = 20
    _: KW_ONLY
    formula: str | None = None
    remove: str | None = None
    fit_on: str | None = None
    measure: str = "auto"
    missing: str = "error"
    unknown_sites: str = "error"
    site_column: str | None = None
    subject_column: str | None = None
    covariate_columns: Sequence[str] | None = None
    include_diagonal: bool = False
    center: bool = True
    harmonization: str = "pooled"
    reference_site: str | None = None
    penalty: float | None = None
    tau: float | None = None
    threshold: bool = True
    init: str | ArrayLike = "hosvd"
    max_iter: int = 500
    tol: float = 3e-3
    random_state: int | None = None
    verbose: bool = False


@dataclass
class ModelOptions(GivenOptions):
    """The same parameters once they are checked. The jobs hold these, and not an estimator."""

    def __post_init__(self) -> None:
        if str(self.measure) == "auto":  # Only the estimator looks at the values to decide.
            self.measure = AS_GIVEN
        for name, choices in _CHOICES.items():
            self._require(name, str(vars(self)[name]) in choices, " or ".join(map(repr, choices)))
        for name in ("formula", "remove", "fit_on"):
            self._require(name, isinstance(vars(self)[name], str | None), "text or None")
        for name in ("include_diagonal", "center", "threshold"):
            self._require(name, isinstance(vars(self)[name], bool | np.bool_), "True or False")
        self._require("penalty", self.penalty is None or _is(self.penalty, Real, 0), "0 or more")
        self._require("tau", self.tau is None or _is(self.tau, Real, 1e-300), "positive")
        self._require("tol", _is(self.tol, Real, 0), "0 or more")
        check_whole_number("max_iter", self.max_iter, 1)
        if not isinstance(self.random_state, np.random.RandomState | None):
            check_whole_number("random_state", self.random_state, 0)

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "ModelOptions":
        """Take the options from an estimator, a command or a model's file, and ignore others."""
        return cls(**{each.name: params[each.name] for each in fields(cls) if each.name in params})

    def check_for(self, n_regions: int) -> None:
        """Check the options that depend on the number of regions."""
        count, init = self.n_patterns, self.init
        expected = f"a whole number from 1 to {n_regions - 1}, below the number of regions"
        self._require("n_patterns", _is(count, Integral, 1) and count < n_regions, expected)
        expected = f"one of {STARTS}, or a finite ({n_regions}, {count}) array with no empty column"
        if isinstance(init, str):
            self._require("init", init in STARTS, expected)
        else:
            start = np.array(init, dtype=float)
            usable = start.shape == (n_regions, count) and np.isfinite(start).all()
            self._require("init", bool(usable and start.any(axis=0).all()), expected)

    def _require(self, name: str, valid: bool, expected: str) -> None:
        if not valid:
            raise InputError(f"{name} must be {expected}, got {vars(self)[name]!r}.")

    @property
    def roles(self) -> dict[str, Any]:
        """The columns of `X` that replace `sites` and `subjects`, and a list for `covariates`."""
        named = self.covariate_columns
        if named is None and self.site_column is not None:
            chooser = [Condition.of(self.fit_on, "fit_on").column] if self.fit_on else []
            named = [*(needed_columns(self.formula or "", self.remove) or ()), *chooser] or None
        if named is not None:
            named = [named] if isinstance(named, str) else list(dict.fromkeys(named))
        roles = {"sites": self.site_column, "subjects": self.subject_column, "covariates": named}
        return {role: columns for role, columns in roles.items() if columns is not None}

    @property
    def role_columns(self) -> list[str]:
        """The names of all those columns."""
        lists = (each if isinstance(each, list) else [each] for each in self.roles.values())
        return list(dict.fromkeys(name for each in lists for name in each))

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
        return replace(plain, **changes)

    def inputs(
        self, X: ArrayLike, sites: Any = None, covariates: Any = None, subjects: Any = None
    ) -> Inputs:
        """Check the arguments of one of the estimator's methods."""
        given = {"sites": sites, "covariates": covariates, "subjects": subjects}
        if names := self.role_columns:
            if not isinstance(X, pd.DataFrame):
                raise InputError(f"X must be a DataFrame with the column {listed(names)}.")
            if absent := [name for name in names if name not in X.columns]:
                raise InputError(f"X has no column {listed(absent)}.")
            if twice := [role for role in self.roles if given[role] is not None]:
                raise InputError(
                    f"{twice[0]} is given twice: as an argument, and as a column of X."
                )
            given |= {role: X[columns] for role, columns in self.roles.items()}
            X = X.drop(columns=names)
        keep = self.missing == "keep"
        inputs = Inputs.of(X, diagonal=self.takes_diagonal, keep_missing=keep, **given)
        return inputs.with_diagonal_apart() if MEASURES[self.measure].separate_diagonal else inputs

    def modelled(self, inputs: Inputs) -> Inputs:
        """Transform the edges into the values that the patterns describe."""
        return MEASURES[self.measure].transform(inputs)


def check_whole_number(name: str, value: Any, least: int) -> None:
    """Raise an InputError unless the argument called `name` is an integer of at least `least`."""
    if not _is(value, Integral, least):
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def _is(value: Any, kind: Any, least: float) -> bool:
    """Tell whether a value is a finite number of this kind, and at least `least`."""
    return isinstance(value, kind) and not isinstance(value, bool) and least <= value < np.inf
