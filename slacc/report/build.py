"""Build the report from the results of a run.

`slacc harmonize --report` computes the results in one process, and the workflow in many jobs. Both
then call the functions of this module, so that the same results give the same report.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import write_text, writing_to
from slacc.analysis.fit import Choice, Tables
from slacc.connectivity.edges import Layout
from slacc.evaluation.paper import PaperTests
from slacc.kinds import recommended
from slacc.model.design import needed_columns
from slacc.report import page, tables
from slacc.report.pattern_plots import Card, cards_of, draw_figures, found_by_term, pictures_in
from slacc.study.packed import PackedStudy


@dataclass(frozen=True)
class Output:
    """The harmonized matrices of one representation."""

    folder: str  # The page shows this path to the reader.
    converged: bool
    validity_shift: pd.Series | None


@dataclass(frozen=True)
class Comparison:
    """The results of the paper's tests in one modelled space."""

    choice: Choice
    mdmr: pd.DataFrame
    patterns: pd.DataFrame  # These were fitted on the first split.
    figures: Path  # `draw_comparison` has filled this folder.


def build_report(
    path: Path,
    *,
    study: PackedStudy,
    regions: pd.DataFrame,
    settings: dict[str, Any],
    formula: str | None,
    warnings: list[str],
    outputs: Mapping[str, Output],
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    fits: pd.DataFrame,
    stable: Tables,
    comparisons: Mapping[str, Comparison],
    workflow: bool,
) -> Sequence[Card]:
    """Write the report's page, and return the cards of the stable patterns that it shows.

    Parameters
    ----------
    path : Path
        The HTML file to write.
    study : PackedStudy
        The study. Its matrices are not needed.
    regions : DataFrame
        The name, network and position of each region, indexed by region.
    settings : dict
        The settings that were used, laid out as the workflow's config.
    formula : str or None
        The formula of the fitted models.
    warnings : list of str
        The warnings about the study, gravest first.
    outputs : mapping of str to Output
        The matrices that were written, for each representation.
    summary, differences, fits : DataFrame
        The metrics of each split, the paired differences between methods, and each split's fit.
    stable : dict of str to DataFrame
        The result of `stable_tables`.
    comparisons : mapping of str to Comparison
        The paper's tests, for each modelled space.
    workflow : bool
        Whether the workflow's other tables lie beside the page.
    """
    scan_table = study.scan_table
    included = scan_table.included
    synthetic = settings["source"] == "demo"
    remove = settings.get(settings["source"], {}).get("remove")
    removed = [name.casefold() for name in needed_columns(remove) or ()]
    answer = tables.Answer.of(summary, differences, recommended(list(outputs)))
    cards = cards_of(stable, regions)
    reproductions = [
        page.Reproduction(
            space=space,
            summary=_rows_of(summary, space),
            differences=_rows_of(differences, space),
            fits=_rows_of(fits, space),
            choice=comparison.choice,
            selection=comparison.choice.table,
            mdmr=comparison.mdmr,
            patterns=comparison.patterns,
            figures=pictures_in(comparison.figures),
        )
        for space, comparison in comparisons.items()
    ]
    n_scans = len(included.subjects)
    n_edges = Layout(len(regions)).n_edges
    unconverged = [name for name, output in outputs.items() if not output.converged]
    cautions = [
        *page.result_cautions(answer),
        *page.study_cautions(scan_table, formula, synthetic),
        *page.size_cautions(n_scans, n_edges, settings["evaluation"]["test_fraction"]),
        *page.fit_cautions(reproductions, unconverged),
    ]
    html = page.render(
        settings=settings,
        settings_text=page.settings_text(settings),
        formula=formula,
        remove=remove,
        kept_columns=[name for name in scan_table.covariates if name.casefold() not in removed],
        kind=study.kind,
        synthetic=synthetic,
        workflow=workflow,
        regions=regions,
        warnings=warnings,
        cautions=cautions,
        answer=answer,
        outputs=outputs,
        cards=cards,
        stable_associations=stable["stable_associations.tsv"],
        by_term=found_by_term(stable["stable_associations.tsv"]),
        reproductions=reproductions,
        scan_table=scan_table,
        covariates=list(scan_table.covariates),
        n_scans=n_scans,
        n_people=len(set(included.participants)),
        n_sites=len(set(included.sites)),
        sites=tables.by_site(scan_table),
        balance=tables.balance(included),
        lacking=tables.lacking(scan_table),
    )
    write_text(html, path)
    return cards


def draw_comparison(
    folder: Path,
    space: str,
    *,
    regions: pd.DataFrame,
    summary: pd.DataFrame,
    selection: pd.DataFrame,
    tests: PaperTests,
    synthetic: bool = False,
) -> None:
    """Draw the figures of the paper's comparison in one modelled space into `folder`."""
    title = tables.REPRESENTATIONS[space]
    if synthetic:
        title += " (synthetic data)"
    with writing_to(f"A figure in {folder}"):
        draw_figures(folder, title, regions, _rows_of(summary, space), selection, tests)


def _rows_of(table: pd.DataFrame, space: str) -> pd.DataFrame:
    return table[table["representation"] == space]
