"""What training saw of each numeric covariate, and later values that are unlike it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from slacc.exceptions import listed
from slacc.model.audit import codes
from slacc.model.audit.column import Column

Profile = dict[str, Any]  # holds only what JSON can


def profile(column: Column) -> Profile:
    """The range is rounded outwards, so that it gives away no subject's value."""
    low, high = column.levels[[0, -1]]
    if len(column.levels) > 2:
        step = 10 ** np.floor(np.log10((high - low) / 10))
        low, high = np.floor(low / step) * step, np.ceil(high / step) * step
    size = float(f"{np.abs(column.values).mean():.2g}")
    found = {"low": float(low), "high": float(high), "size": size, "count": len(column.values)}
    return found | {"binary": len(column.levels) == 2}


def unlike_training(column: Column, trained: Profile) -> Iterator[str]:
    """Check the values of scans that come to a fitted model."""
    values, low, high = column.values, trained["low"], trained["high"]
    if not (column.numeric and len(values)):
        return
    name, span = f"The column {column.name!r}", f"{low:.6g} to {high:.6g}"
    beyond = np.maximum(low - values, values - high)
    ratio = max(np.abs(values).mean(), 1e-300) / trained["size"]
    rescaled = max(ratio, 1 / ratio) >= codes.UNIT_RATIO
    # A small training set covers less of the range that there is.
    far = beyond > (high - low) * (0.5 + 10 / trained["count"])
    if trained["binary"]:
        if (other := ~np.isin(values, [low, high])).any():
            yield (
                f"{name} was {low:g} or {high:g} in training, and is {values[other][0]:g} for "
                f"{column.who(other)}. Is it coded in another way?"
            )
    elif rescaled and (
        ((beyond > 0).all() and low > (high - low) / 20)
        or (len(values) >= 10 and ((beyond > 0).mean() > 0.5 or low < 0 < high))
    ):
        yield (
            f"{name} seems to be in another unit: it runs from {values.min():.6g} to "
            f"{values.max():.6g} for {column.who(np.ones(len(values), bool))}, and in training "
            f"from {span}. Give it as in training."
        )
    elif far.any():
        yield (
            f"{name} lies far outside its training range, {span}, for {column.who(far)} (such as "
            f"{values[beyond.argmax()]:.6g}), so the formula extrapolates. Check its unit, or "
            "refit with such subjects."
        )


def sites_outside(column: Column, sites: Any, trained: Profile) -> Iterator[str]:
    """Check that most of a new site's people lie within the range that training saw."""
    if not column.numeric or trained["binary"]:
        return
    low, high = trained["low"], trained["high"]
    outside = pd.Series((column.values < low) | (column.values > high)).groupby(sites[column.known])
    most = (outside.mean() > 0.5) & (outside.sum() >= 3)
    if most.any():
        yield (
            f"The column {column.name!r} lies outside its training range, {low:.6g} to {high:.6g}, "
            f"for most people of the new site {listed(most.index[most])}. The formula extrapolates "
            "there, and what it misses is removed as the site's effect. Refit with such subjects."
        )
