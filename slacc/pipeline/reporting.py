"""Steps that draw the figures and write the page."""

from pathlib import Path
from typing import Any

import pandas as pd

from slacc.files import read_json, write_text
from slacc.formats.result_tables import read_tsv
from slacc.harmonizing.output import LISTING
from slacc.model.estimator import load
from slacc.pipeline.stored import read_cohort
from slacc.report import method_figures, pattern_figures
from slacc.report.reproduction import Findings, most_affected, null_median
from slacc.report.names import REPRESENTATIONS
from slacc.report.page import render, settings_text
from slacc.report.style import figure_files


def figures(
    regions: Path,
    summary: Path,
    selection: Path,
    edge_tests: Path,
    latent_tests: Path,
    patterns: Path,
    folder: Path,
    representation: str,
    synthetic: bool,
) -> None:
    described, loadings, latent = _by_region(regions), _by_region(patterns), read_tsv(latent_tests)
    title = REPRESENTATIONS[representation] + (" (synthetic data)" if synthetic else "")
    with figure_files(folder / "selection", 3, title) as figure:
        method_figures.selection(figure, read_tsv(selection))
    with figure_files(folder / "comparison", 4.6, title) as figure:
        method_figures.comparison(figure, _of(summary, representation))
    with figure_files(folder / "latent_f", 6.3, title) as figure:
        method_figures.latent_f(figure, latent)
    with figure_files(folder / "loadings", 5.5, title) as figure:
        pattern_figures.loadings(figure, loadings, described)
    if described["x"].notna().any():
        affected = most_affected(latent, 3)
        with figure_files(folder / "brain", 0.4 + 2 * len(affected), title) as figure:
            pattern_figures.brain(figure, loadings, described, affected)
    if described["network"].nunique() > 1:
        with figure_files(folder / "network_f", 6.2, title) as figure:
            tests = read_tsv(edge_tests, text=("region_1", "region_2"))
            pattern_figures.network_f(figure, tests, described)


def report(
    cohort: Path,
    regions: Path,
    summary: Path,
    differences: Path,
    fits: Path,
    splits: Path,
    page: Path,
    resolved: Path,
    settings: dict[str, Any],
    **by_representation: list[Path],
) -> None:
    """`by_representation` holds lists of files, each in the order of the representations."""
    described = read_cohort(cohort)
    held_out = described.roster.included.subjects["site"][
        (read_tsv(splits)["split_0"] == "held-out").to_numpy()
    ]
    findings = []
    for paths in zip(*by_representation.values(), strict=True):
        files = dict(zip(by_representation, paths, strict=True))
        model, selection = load(files["models"]), read_tsv(files["selections"])
        name, listing = str(model.representation_), read_tsv(files["harmonized"] / LISTING)
        by_split = _of(fits, name)
        unconverged = [
            *(f"L = {count}" for count in selection.loc[~selection["converged"], "n_patterns"]),
            *(f"split {split}" for split in by_split.loc[~by_split["converged"], "split"]),
            *["the fit to everyone"] * (not model.converged_),
        ]
        findings.append(
            Findings(
                representation=name,
                summary=_of(summary, name),
                differences=_of(differences, name),
                choice=read_json(files["choices"]),
                selection=selection,
                mdmr=read_tsv(files["mdmr_tests"], text=("term",)),
                latent_tests=read_tsv(files["latent_tests"]),
                patterns=_by_region(files["patterns"]),
                figures={path.stem: path.read_bytes() for path in files["figures"].glob("*.png")},
                centered=model.center,
                null_f=null_median(held_out),
                unconverged=unconverged,
                validity_shift=listing.get("validity_shift"),
            )
        )
    study = described.kind, described.roster, _by_region(regions), len(held_out)
    write_text(render(settings, model.formula, *study, findings), page)
    write_text(settings_text(settings), resolved)


def _by_region(path: Path) -> pd.DataFrame:
    return (
        read_tsv(path, text=("region", "name", "network"))
        .fillna({"network": ""})
        .set_index("region")
    )


def _of(path: Path, representation: str) -> pd.DataFrame:
    table = read_tsv(path)
    return table[table["representation"] == representation]
