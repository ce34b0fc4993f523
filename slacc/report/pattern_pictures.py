"""A small picture of a pattern: on a glass brain, or as bars where regions have no position."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slacc._utils import Floats
from slacc.report.glass_brain import draw_regions


def pattern_picture(loadings: pd.Series, regions: pd.DataFrame) -> bytes:
    """A PNG, on whose scale the largest loading is deep red."""
    figure, values = Figure((4.2, 1.55), dpi=150), loadings.to_numpy()
    positions = regions.loc[loadings.index, ["x", "y", "z"]].to_numpy(float)
    if np.isnan(positions).all():
        _bars(figure.add_axes((0.02, 0.16, 0.96, 0.8)), values)
    else:
        draw_regions(figure.add_axes((0, 0, 1, 1)), positions, values, np.abs(values).max(), 80)
    figure.savefig(picture := io.BytesIO(), format="png")
    return picture.getvalue()


def _bars(axes: Axes, loadings: Floats) -> None:
    chosen = np.flatnonzero(loadings)
    axes.bar(chosen, loadings[chosen], 0.9, color=np.where(loadings[chosen] > 0, "C3", "C0"))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlim=(-1, len(loadings)), xticks=[], yticks=[])
    axes.set_xlabel("regions, in the order of the files", fontsize=9)
    axes.spines[:].set_visible(False)
