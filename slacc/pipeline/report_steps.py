"""Steps that draw the figures and write the report, from the tables that other jobs saved."""

from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import load_warnings, read_json, write_text, write_warnings, writing_to
from slacc.analysis.fit import Choice
from slacc.analysis.manifest import LISTING
from slacc.evaluation.paper import PaperTests
from slacc.formats.record import read_tsv
from slacc.model.estimator import load
from slacc.pipeline.read_steps import read_cohort
from slacc.report.build import Comparison, Output, build_report, draw_comparison
from slacc.report.page import settings_text

# These columns stay text, even where they look like numbers.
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
    """Draw the figures of one modelled space."""
    draw_comparison(
        folder,
        space,
        regions=read_regions(regions),
        summary=_table(summary),
        selection=_table(selection),
        tests=PaperTests(**{path.stem: _table(path) for path in tests}),
        synthetic=synthetic,
    )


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
    choices: list[Path],
    selections: list[Path],
    mdmr_tests: list[Path],
    patterns: list[Path],
    figures: list[Path],
) -> None:
    """Write the report, and beside it the settings, the warnings and the patterns' pictures.

    `models` and `harmonized` have an entry for each representation. The last five lists have an
    entry for each modelled space.
    """
    fitted = [load(path) for path in models]
    outputs = {
        folder.name: Output(
            folder=f"harmonized/{folder.name}/",
            converged=model.converged_,
            validity_shift=_table(folder / LISTING).get("validity_shift"),
        )
        for model, folder in zip(fitted, harmonized, strict=True)
    }
    comparisons = {
        folder.name: Comparison(
            choice=Choice(**read_json(choices[index]), table=_table(selections[index])),
            mdmr=_table(mdmr_tests[index]),
            patterns=_table(patterns[index]),
            figures=folder,
        )
        for index, folder in enumerate(figures)
    }
    warnings = load_warnings(said)
    cards = build_report(
        page,
        study=read_cohort(cohort),
        regions=read_regions(regions),
        settings=settings,
        formula=fitted[0].formula,
        warnings=warnings,
        outputs=outputs,
        summary=_table(summary),
        differences=_table(differences),
        fits=_table(fits),
        stable={path.name: _table(path) for path in stable},
        comparisons=comparisons,
        workflow=True,
    )
    pictures.mkdir(parents=True, exist_ok=True)
    for card in cards:
        picture = pictures / f"{card.summary['pattern']}.png"
        with writing_to(picture):
            picture.write_bytes(card.picture)
    write_warnings(warnings, kept)
    write_text(settings_text(settings), resolved)


def read_regions(path: Path) -> pd.DataFrame:
    """Read the table that the step `regions` wrote, indexed by region."""
    return _table(path).set_index("region")


def _table(path: Path) -> pd.DataFrame:
    table = read_tsv(path, _TEXT)
    return table.fillna({"network": ""})
