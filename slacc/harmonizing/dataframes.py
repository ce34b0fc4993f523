"""Match and name the columns of a DataFrame `X`, as scikit-learn expects."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc.checking import flag
from slacc.exceptions import InputError, listed
from slacc.model.state import Fitted


def column_names(X: Any) -> list[str] | None:
    """Return the columns of `X` if it is a DataFrame with text names, and otherwise None."""
    named = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
    return list(X.columns) if named else None


def names_out(given: Any, fitted: Fitted) -> NDArray[np.object_]:
    """Name the edges of the output. `given` is scikit-learn's `input_features`."""
    trained, layout = fitted.notes.columns, fitted.layout
    if given is not None and trained is not None and list(given) != trained:
        raise InputError("input_features is not equal to feature_names_in_.")
    if (columns := trained if given is None else given) is None:
        labels = fitted.notes.regions or [str(i + 1) for i in range(layout.n_regions)]
        names = [f"{labels[a]}-{labels[b]}" for a, b in zip(*layout.pairs, strict=True)]
    elif len(names := _edge_names(columns, fitted)) != layout.n_edges:
        raise InputError(f"input_features should have length equal to {layout.n_edges} edges.")
    return np.array(names, dtype=object)


def in_training_order(X: Any, fitted: Fitted) -> Any:
    """Match the edge columns of a DataFrame to those of training by their names."""
    trained = fitted.notes.columns
    if trained is None or (names := column_names(X)) is None or names == trained:
        return X
    now, before = _edge_names(names, fitted), _edge_names(trained, fitted)
    if sorted(now) == sorted(before) and len(set(now)) == len(now):
        return X[[*before, *(name for name in fitted.options.role_columns if name in X)]]
    if len(now) == len(before):  # Another number of edges is refused later.
        flag(
            "regions",
            f"The column {listed(sorted(set(now) - set(before)) or now, 3)} of X was not there in "
            "training, or is repeated, so the edges cannot be matched by name. Rename them.",
        )
    return X


def keep_matrices_plain(estimator: type) -> None:
    """Make `set_output` skip input of shape (n, V, V), which no table can hold."""

    def plain(wrapped: Any) -> Callable[..., Any]:
        @wraps(wrapped)
        def choose(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
            ndim = np.ndim(X[:1]) if isinstance(X, list | tuple) else getattr(X, "ndim", None)
            return (wrapped.__wrapped__ if ndim == 3 else wrapped)(self, X, *args, **kwargs)

        return choose

    for name in ("transform", "fit_transform"):
        setattr(estimator, name, plain(getattr(estimator, name)))


def _edge_names(names: Any, fitted: Fitted) -> list[str]:
    """Return the names of the columns that are edges."""
    others = set(fitted.options.role_columns)
    return [name for name in names if name not in others]
