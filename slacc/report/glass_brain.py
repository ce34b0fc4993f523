"""Regions on nilearn's glass brain, whose outline is slow to draw and so is drawn once."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Transform

from slacc._utils import Floats

_SEEN = {"y": [0, 2], "x": [1, 2], "z": [0, 1]}  # the coordinates that each view shows


def draw_regions(
    axes: Axes, positions: Floats, values: Floats, limit: float, largest: float
) -> PathCollection:
    """`positions`, (V, 3), are in MNI millimetres. A value of zero has no mark."""
    outline, to_pixels = _outline()
    axes.imshow(outline, extent=(0, outline.shape[1], 0, outline.shape[0]))
    axes.set_axis_off()
    axes.autoscale(False)
    order = np.argsort(np.abs(values))
    order = order[(values[order] != 0) & ~np.isnan(positions[order]).any(axis=1)]
    places = [to_pixels[view].transform(positions[order][:, seen]) for view, seen in _SEEN.items()]
    values = np.tile(values[order], len(_SEEN))
    colours = {"c": values, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    sizes = largest * min(1, 150 / len(positions)) * np.abs(values) / limit
    x, y = np.vstack(places).T
    return axes.scatter(x, y, sizes, edgecolors="black", linewidths=0.3, **colours)  # type: ignore[arg-type]


@cache
def _outline() -> tuple[np.ndarray, dict[str, Transform]]:
    from nilearn.plotting import plot_glass_brain

    figure = Figure((6, 2.2), dpi=220)
    canvas = FigureCanvasAgg(figure)
    brain = plot_glass_brain(None, figure=figure, axes=figure.add_axes((0, 0, 1, 1)), alpha=0.5)
    canvas.draw()
    transforms = {name: view.ax.transData.frozen() for name, view in brain.axes.items()}
    return np.array(canvas.buffer_rgba())[..., :3], transforms
