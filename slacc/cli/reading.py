"""Read a study for a command: its table first, so that a bad --out is refused before the files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from slacc.model.design import needed_columns, variables
from slacc.model.estimator import SLACC
from slacc.model.internals import design_of
from slacc.options import ReadingOptions
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance, following, warn_of_departures
from slacc.study.read import StoreChoice, read_files, warn_of_exclusions
from slacc.study.scan_table import FILES, Roster, check_applicable, check_fittable, complete_for
from slacc.study.subjects import read_roster


def roster_for_fit(table: Path, options: ReadingOptions, formula: str | None) -> Roster:
    return read_roster(table, options, needed_columns(formula))


def study_for_fit(
    roster: Roster,
    options: ReadingOptions,
    formula: str | None,
    *,
    jobs: int = 1,
    store: StoreChoice | None = None,
) -> PackedStudy:
    """Sorted by id, so that the order of the table changes no number."""
    study = _read(roster.sorted(), options, formula, jobs=jobs, store=store)
    check_fittable(study.roster, formula)
    return study


def roster_for_model(table: Path, options: ReadingOptions, model: SLACC) -> Roster:
    """With labels spelled as the model knows them."""
    design, sites = design_of(model), model.sites_.tolist()
    options = following(options, Provenance.of(model).recipe)
    return read_roster(table, options, variables(design.terms), sites, design.categories())


def study_for_model(
    roster: Roster,
    options: ReadingOptions,
    model: SLACC,
    provenance: Provenance,
    *,
    jobs: int = 1,
    store: StoreChoice | None = None,
) -> PackedStudy:
    study = _read(
        roster,
        replace(following(options, provenance.recipe), input=provenance.kind),
        model.formula or "",
        regions=provenance.regions,
        jobs=jobs,
        store=store,
    )
    check_applicable(study.roster, design_of(model))
    warn_of_departures(provenance.recipe, study.recipe)
    return study


def files_read(table: Path, options: ReadingOptions, roster: Roster) -> list[Path]:
    named = [value for value in vars(options).values() if isinstance(value, Path)]
    listed = roster.subjects[[*FILES]].to_numpy().ravel()
    return [table, *named, *(Path(path) for path in listed if path)]


def _read(roster: Roster, options: ReadingOptions, formula: str | None, **how: Any) -> PackedStudy:
    if options.skip_incomplete:
        roster = complete_for(roster, formula)  # it holds just the formula's columns
    study = read_files(roster, options, verbose=True, **how)
    if options.skip_incomplete:
        warn_of_exclusions(study.roster)
    return study
