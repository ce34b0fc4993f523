"""Steps that write a page or a figure: of quality, the report, the tests, and the norms."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_info

from slacc._files import write_bytes, write_text, writing_to
from slacc._storage import take_rows
from slacc.analysis.associate import FILES, associate
from slacc.analysis.deviations import apart, deviations, fit_norms
from slacc.analysis.harmonize import Checked, section
from slacc.checking import write_warnings
from slacc.evaluation.metrics import differences_from_main
from slacc.evaluation.prediction import without_column
from slacc.exceptions import InputError
from slacc.formats.tables import read_tsv, write_tsv
from slacc.inference.selection import Choice
from slacc.model import persistence
from slacc.model.column import Condition
from slacc.model.design import needed_columns
from slacc.options import AssociationOptions, EvaluationOptions, NormsOptions
from slacc.output.folder import LISTING, Harmonization, OutputFolder
from slacc.pipeline.job import Job, read_result
from slacc.pipeline.planning import figures_in
from slacc.report.figures import write_variants_figure
from slacc.report.page import Report, settings_text
from slacc.report.pattern_plots import Reproduction
from slacc.study.scan_table import check_fittable
from slacc.study.study import Provenance, Study

# These columns stay text, even where they look like numbers.
_TEXT = ("region", "name", "network", "region_1", "region_2", "term", "contrast")


def describe_study(job: Job) -> None:
    """Write the scans' quality, what `slacc check` prints, and what each site loses."""
    checked = Checked(job.study, job.study.modelled(job.study.space))
    output = job.output
    checked.write(output.table, output.page, _regions(job), job.params.name, job.run)
    scans = job.study.scan_table.scans
    lost = scans[scans["reason"] != ""].groupby(["site", "cause"]).size().reset_index(name="scans")
    losses = section("What each site loses", lost.set_index("site"))
    write_text(f"{checked}\n\n{losses}\n", output.text)


def figures(job: Job) -> None:
    """Draw the figures of one modelled space."""
    folder = _cleared(job.output.comparison.parent)
    remark = " (synthetic data)" if job.params.synthetic else ""
    with writing_to(f"A figure in {folder}"):
        _reproduction(job, job.input.selection, folder).draw(folder, remark=remark)


def report(job: Job) -> None:
    """Write the report, and beside it the settings, the warnings and the patterns' pictures."""
    settings = job.params.settings
    given = settings | settings["selection"] | settings["consensus"] | settings["evaluation"]
    folders = dict.fromkeys(path.parent for path in job.input.figures)
    pairs = zip(job.input.selections, folders, strict=True)
    found = Report(
        study=job.study,
        regions=_regions(job),
        options=EvaluationOptions(**{name: given[name] for name in vars(EvaluationOptions())}),
        models={path.stem: persistence.read(path) for path in job.input.models},
        tables={path.name: _table(path) for path in (*job.input.tables, *job.input.stable)},
        reproductions=[_reproduction(job, selection, folder) for selection, folder in pairs],
        config=settings,
    )
    written = job.output.page.parent / "harmonized"
    shifts = {name: _table(written / name / LISTING).get("validity_shift") for name in found.models}
    found.write(job.output.page, settings["name"], shifts, job.run)
    pictures = _cleared(job.output.page.parent / "figures/stable")
    for card in found.cards:
        write_bytes(card.picture, pictures / f"{card.summary['pattern']}.png")
    write_warnings(job.checks.messages, job.output.notes)
    write_text(settings_text(settings), job.output.settings)


def compare_variants(job: Job) -> None:
    """Join the summaries of all analyses, and compare each variant with the main analysis."""
    pairs = zip(job.params.recommended, job.input.summaries, strict=True)
    summary = pd.concat([_table(path).assign(variant=name) for name, path in pairs])
    table = differences_from_main(summary, job.params.recommended, job.params.test_fraction)
    write_tsv(summary, job.output.table)
    write_tsv(table, job.output.differences)
    write_variants_figure(table, job.output.pdf)


def associations(job: Job) -> None:
    """Test the raw matrices, or those that the model gives, and fill the page's folder."""
    params, study = job.params, job.study
    options = AssociationOptions(**params.options)
    destination = OutputFolder(job.output.page.parent, job.run)
    destination.check(FILES)
    model = persistence.read(job.input.fitted) if job.input.fitted else None
    if params.harmonize and model is not None:
        # They are harmonized here, so that the tests do not depend on the format of the files.
        harmonizer = Provenance.of(model).harmonizer(model, params.valid_correlation)
        study = replace(study, packed=harmonizer.entries(study.sample()))
    stable = job.input.stable[0].parent if job.input.stable else None
    earlier = Harmonization(model, stable, settings={"valid_correlation": params.valid_correlation})
    findings = associate(
        _with_columns(study, options.formula, params.skip_incomplete),
        _regions(job),
        options,
        harmonization=earlier if params.harmonize else None,
        recorded=earlier,
        # Snakemake gives the job's number of threads to the numerical libraries.
        jobs=max((library["num_threads"] for library in threadpool_info()), default=1),
        checks=job.checks,
    )
    findings.write(destination, params.name, synthetic=params.synthetic)


def compare_with_norms(job: Job) -> None:
    """Fit norms to the controls, and compare everyone else with them."""
    params, regions = job.params, _regions(job)
    condition = Condition.of(params.norms["controls"], "norms.controls", any_sign=True)
    formula = params.norms["formula"]
    formula = without_column(params.formula, condition.column) if formula is None else formula
    study = _with_columns(job.study, formula, params.skip_incomplete, without=condition.column)
    column = job.study.scan_table.column(condition.column)
    controls = condition.met_by(column.loc[study.included.scans.index])
    if controls.all():
        raise InputError(f"Every scan has {condition}, so none is left. Use `slacc fit-norms`.")
    options = NormsOptions(formula, params.norms["patterns"])
    norms = fit_norms(apart(study, controls, "not a control"), regions, options, job.checks)
    found = deviations(norms, apart(study, ~controls, "in the reference"), regions)
    job.checks.settle()
    norms.save(job.output.norms)
    found.write(OutputFolder(job.output.page.parent, job.run), params.name)


def _with_columns(study: Study, formula: str | None, skip: bool, without: str = "") -> Study:
    """Give the scans the formula's columns, which the model need not have used.

    With `skip`, a scan that lacks one is left out. A formula of None reads all but `without`.
    """
    scans = study.scan_table
    names = needed_columns(formula)
    if names is None:
        names = [name for name in scans.covariates if name.casefold() != without.casefold()]
    # The design itself explains that the site and the participant are in the model already.
    columns = {n: scans.column(n) for n in names if n.casefold() not in ("site", "subject")}
    scans = replace(scans, covariates=pd.DataFrame(columns, scans.scans.index), fit_on=None)
    scans = scans.complete() if skip else scans
    check_fittable(scans, formula)
    rows = study.included.scans.index.isin(scans.included.scans.index)
    return replace(study, scan_table=scans, packed=take_rows(study.packed, rows))


def _cleared(folder: Path) -> Path:
    """Remove the figures of an earlier run, which may have drawn more."""
    for path in figures_in(folder):
        path.unlink()
    return folder


def _reproduction(job: Job, selection: Path, drawn: Path) -> Reproduction:
    """Read the comparison in one modelled space, after which the folder `drawn` is named."""
    tests = [path for path in job.input.tests if path.parent.name == drawn.name]
    tables = {path.name: _table(path) for path in (*job.input.tables, *tests)}
    return Reproduction(drawn.name, Choice(**read_result(selection)), tables, _regions(job), drawn)


def _regions(job: Job) -> pd.DataFrame:
    return _table(job.input.regions).set_index("region")


def _table(path: Path) -> pd.DataFrame:
    return read_tsv(path, _TEXT).fillna({"network": ""})
