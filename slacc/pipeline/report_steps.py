"""Steps that draw the figures and write the page."""

from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import read_json, write_text, writing_to
from slacc.analysis.manifest import LISTING
from slacc.evaluation.paper import PaperTests
from slacc.exceptions import read_warnings, write_warnings
from slacc.formats.record import read_tsv
from slacc.model.estimator import load
from slacc.pipeline.read_steps import read_cohort
from slacc.report.page import Contents, Output, Reproduction, render, rows_of, settings_text
from slacc.report.pattern_plots import cards_of, draw_figures, pictures_in
from slacc.report.tables import REPRESENTATIONS

_TEXT = ("region", "name", "network", "region_1", "region_2", "term", "contrast")


def figures(
    regions: Path,
    summary: Path,
    selection: Path,
    tests: list[Path],
    folder: Path,
    space: str,
    synthetic: bool,
) -> None:
    title = REPRESENTATIONS[space] + (" (synthetic data)" if synthetic else "")
    tables = rows_of(_table(summary), space), _table(selection), _paper_tests(tests)
    with writing_to(f"A figure in {folder}"):
        draw_figures(folder, title, _table(regions).set_index("region"), *tables)


def report(
    cohort: Path,
    regions: Path,
    summary: Path,
    differences: Path,
    fits: Path,
    said: list[Path],
    models: list[Path],
    harmonized: list[Path],
    stable: list[Path],
    page: Path,
    resolved: Path,
    kept: Path,
    pictures: Path,
    settings: dict[str, Any],
    **by_space: list[Path],
) -> None:
    """`by_space` holds lists of files, each in the order of the spaces."""
    described, anatomy = read_cohort(cohort), _table(regions).set_index("region")
    compared = _table(summary), _table(differences)
    reproductions = [
        _reproduction(dict(zip(by_space, paths, strict=True)), *compared, _table(fits))
        for paths in zip(*by_space.values(), strict=True)
    ]
    fitted = [load(path) for path in models]
    outputs = {
        folder.name: Output(
            f"harmonized/{folder.name}/",
            model.converged_,
            _table(folder / LISTING).get("validity_shift"),
        )
        for model, folder in zip(fitted, harmonized, strict=True)
    }
    tables, warnings = {path.name: _table(path) for path in stable}, read_warnings(said)
    cards = cards_of(tables, anatomy)
    study = fitted[0].formula, described.kind, described.scan_table, anatomy, warnings
    patterns = cards, tables["stable_associations.tsv"]
    contents = Contents(settings, *study, outputs, *compared, *patterns, reproductions, True)
    pictures.mkdir(parents=True, exist_ok=True)
    for card in cards:
        picture = pictures / f"{card.summary['pattern']}.png"
        with writing_to(picture):
            picture.write_bytes(card.picture)
    write_warnings(warnings, kept)
    write_text(settings_text(settings), resolved)
    write_text(render(contents), page)


def _reproduction(
    files: dict[str, Path], summary: pd.DataFrame, differences: pd.DataFrame, fits: pd.DataFrame
) -> Reproduction:
    space = files["figures"].name
    return Reproduction(
        space,
        summary=rows_of(summary, space),
        differences=rows_of(differences, space),
        fits=rows_of(fits, space),
        choice=read_json(files["choices"]),
        selection=_table(files["selections"]),
        mdmr=_table(files["mdmr_tests"]),
        patterns=_table(files["patterns"]),
        figures=pictures_in(files["figures"]),
    )


def _paper_tests(paths: list[Path]) -> PaperTests:
    return PaperTests(**{path.stem: _table(path) for path in paths})


def _table(path: Path) -> pd.DataFrame:
    table = read_tsv(path, _TEXT)
    return table.fillna({"network": ""})
