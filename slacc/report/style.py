"""What the figures share: names, colours that colour-blind readers can tell apart, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from slacc._files import atomic
from slacc.report.names import METHODS

WIDTH = 6.5  # inches: a page's text width
# Okabe and Ito's palette. Markers repeat the distinction for print in grey.
COLOURS = ("#666666", "#E69F00", "#CC79A7", "#0072B2")
MARKERS = ("X", "s", "^", "o")
METHOD_STYLES: dict[str, dict[str, Any]] = {
    method: {"color": colour, "marker": marker}
    for method, colour, marker in zip(METHODS, COLOURS, MARKERS, strict=True)
}

_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's label stays a $
}


@contextmanager
def figure_files(stem: Path, height: float, title: str | None = None) -> Iterator[Figure]:
    """Yield an empty figure, and then save it as PDF and as PNG."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure((WIDTH, height), dpi=200, layout="constrained")
        FigureCanvasAgg(figure)
        if title:
            figure.suptitle(title, fontweight="bold")
        yield figure
        _fix_layout(figure)
        for suffix, metadata in ((".pdf", {"CreationDate": None}), (".png", {})):
            with atomic(stem.with_suffix(suffix)) as partial:
                figure.savefig(partial, metadata=metadata)


def _fix_layout(figure: Figure) -> None:
    """Lay the figure out once and for all, since each save would otherwise draw it twice."""
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)


def shortened(label: str, most: int = 22) -> str:
    return label if len(label) <= most else f"{label[: most - 1]}…"
