"""Draw every figure of the paper's reproduction in one space, as PDF and PNG."""

from pathlib import Path

import pandas as pd

from slacc.evaluation.first_split import PaperTests
from slacc.report import method_figures, pattern_figures
from slacc.report.reproduction import most_affected
from slacc.report.style import figure_files


def draw_figures(
    folder: Path,
    title: str,
    regions: pd.DataFrame,
    summary: pd.DataFrame,
    selection: pd.DataFrame,
    tests: PaperTests,
) -> None:
    """`summary` holds that space's rows alone."""
    loadings = tests.patterns.set_index("region")
    with figure_files(folder / "selection", 3, title) as figure:
        method_figures.selection(figure, selection)
    with figure_files(folder / "comparison", 4.6, title) as figure:
        method_figures.comparison(figure, summary)
    with figure_files(folder / "latent_f", 6.3, title) as figure:
        method_figures.latent_f(figure, tests.latent)
    with figure_files(folder / "loadings", 5.5, title) as figure:
        pattern_figures.loadings(figure, loadings, regions)
    if regions["x"].notna().any():
        affected = most_affected(tests.latent, 3)
        with figure_files(folder / "brain", 0.4 + 2 * len(affected), title) as figure:
            pattern_figures.brain(figure, loadings, regions, affected)
    if regions["network"].nunique() > 1:
        with figure_files(folder / "network_f", 6.2, title) as figure:
            pattern_figures.network_f(figure, tests.edges, regions)


def pictures_in(folder: Path) -> dict[str, bytes]:
    return {path.stem: path.read_bytes() for path in folder.glob("*.png")}
