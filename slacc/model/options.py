"""Check the estimator's parameters, and turn them into the solver's settings."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from slacc.exceptions import InputError
from slacc.model.em import Settings
from slacc.model.initialization import METHODS
from slacc.model.measures import MEASURES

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
