"""Spline bases without an intercept. Beyond the training range they continue in a line."""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from slacc._utils import Floats
from slacc.exceptions import InputError


def quantile_knots(values: Floats, inner: int) -> list[float]:
    """The two ends of the range, and `inner` knots at evenly spaced quantiles."""
    knots = np.quantile(values, np.linspace(0, 1, inner + 2))
    if (np.diff(knots) <= 0).any():
        raise InputError("there are too few distinct values for a spline of this df")
    return [float(knot) for knot in knots]


def b_spline(values: Floats, knots: list[float], degree: int) -> Floats:
    """As R's bs."""
    padded = np.pad(knots, degree, mode="edge")
    return _evaluate(BSpline(padded, np.eye(len(padded) - degree - 1), degree), values, knots)


def natural_spline(values: Floats, knots: list[float]) -> Floats:
    """Spans the same space as R's ns."""
    return _evaluate(CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), values, knots)


def _evaluate(spline: BSpline | CubicSpline, values: Floats, knots: list[float]) -> Floats:
    inside = np.clip(values, knots[0], knots[-1])
    return (spline(inside) + spline(inside, 1) * (values - inside)[:, None])[:, 1:]
