"""What `harmonize --report` adds: the workflow's evaluation, consensus and page, in one process."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from slacc._files import write_text, writing_to
from slacc._storage import on_disk
from slacc._utils import Floats, Integers, progress_bar
from slacc.analysis.fit import stable_tables, write_tables
from slacc.analysis.manifest import PAGE
from slacc.cli.inputs import Console
from slacc.evaluation.compare import as_modelled, as_written
from slacc.evaluation.metrics import paired_differences
from slacc.evaluation.paper import paper_tests_of
from slacc.evaluation.splits import Sample, Split
from slacc.inference.consensus import RESAMPLES, combine_resamples, resample_patterns
from slacc.inference.resampling import can_resample
from slacc.inference.selection import EBIC_GAMMA, criteria_table, edge_warning, measure_of
from slacc.kinds import LOG_OFFSET, space_of
from slacc.model.estimator import SLACC, state_of
from slacc.options import FOLDS, FitOptions, OutputOptions, ReadingOptions, ReportOptions
from slacc.report.page import Contents, Output, Reproduction, render, rows_of
from slacc.report.pattern_plots import cards_of, draw_figures, pictures_in
from slacc.report.tables import REPRESENTATIONS
from slacc.study.packed import PackedStudy
from slacc.study.regions import blank_regions, with_atlas, with_table

_SPLITS, _SPLITS_IF_LARGE = 8, 3
_TEST_FRACTION, _PERMUTATIONS, _SEED = 0.3, 1000, 0
_WORTH_WORKERS = 2**20  # scans x edges


@dataclass(frozen=True)
class Harmonized:
    study: PackedStudy
    modelled: Sample
    model: SLACC
    candidates: pd.DataFrame | None
    moved: Floats | None
    folder: Path  # where the results will be
    order: Integers  # of the scans in the user's table

    @property
    def representation(self) -> str:
        return str(self.model.representation_)

    @property
    def splits(self) -> list[Split]:
        count = _SPLITS_IF_LARGE if on_disk(self.study.packed) else _SPLITS
        return [Split(number, _TEST_FRACTION, _SEED) for number in range(count)]


def regions_of(study: PackedStudy, report: ReportOptions, reading: ReadingOptions) -> pd.DataFrame:
    regions = blank_regions(study.regions.kept)
    if study.kind == "image" and reading.atlas is not None:
        ids = dict(zip(study.regions.in_files, study.regions.ids, strict=False))
        regions = with_atlas(regions, reading.atlas, ids)
    return regions if report.regions is None else with_table(regions, report.regions)


def write_report(
    done: Harmonized,
    staged: Path,
    regions: pd.DataFrame,
    fitting: FitOptions,
    output: OutputOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    """Write the page and the tables of stable patterns into `staged`."""
    study, model, inputs = done.study, done.model, done.modelled.inputs()
    # A large study's fits use the cores themselves, and two at once would double the memory.
    shared = inputs.edges.size > _WORTH_WORKERS and not on_disk(study.packed)
    workers = Parallel(run.jobs if shared else 1, return_as="generator")
    scans = Sample(study.packed, **done.modelled.labels)
    arguments = scans, done.modelled, clone(model), done.representation, output.valid_correlation
    tasks = [delayed(_evaluate)(split, *arguments) for split in done.splits]
    numbers = range(RESAMPLES if can_resample(inputs) else 0)
    tasks += [delayed(resample_patterns)(clone(model), inputs, k, _SEED) for k in numbers]
    results = []
    with progress_bar("Judging held-out subjects, and resampling", len(tasks), True) as advance:
        for result in workers(tasks):
            results.append(result)
            advance()
    metrics, fits = zip(*results[: len(done.splits)], strict=True)
    stable = combine_resamples(model, results[len(done.splits) :])
    tables = stable_tables(stable, inputs, study.scan_table.included, study.regions.kept)
    summary = pd.concat(metrics, ignore_index=True)
    differences = paired_differences(summary, test_fraction=_TEST_FRACTION)
    moved = pd.Series(done.moved) if output.valid_correlation else None
    contents = Contents(
        settings=_settings(done, fitting, output, reading),
        formula=model.formula,
        kind=study.kind,
        scan_table=study.scan_table,
        regions=regions,
        warnings=run.warnings,
        outputs={done.representation: Output(f"{done.folder}/", model.converged_, moved)},
        summary=summary,
        differences=differences,
        cards=cards_of(tables, regions),
        stable_associations=tables["stable_associations.tsv"],
        reproductions=[
            _reproduction(done, regions, fitting, summary, differences, pd.DataFrame(fits))
        ],
        workflow=False,
    )
    write_tables(tables, staged, done.order)
    write_text(render(contents), staged / PAGE)


def _evaluate(
    split: Split, scans: Sample, modelled: Sample, model: SLACC, representation: str, valid: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    table, fit = as_modelled(split, modelled, space_of(representation), model, False)
    return pd.concat([table, as_written(split, scans, {representation: model}, valid)]), fit


def _reproduction(
    done: Harmonized,
    regions: pd.DataFrame,
    fitting: FitOptions,
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    fits: pd.DataFrame,
) -> Reproduction:
    space, count, table = space_of(done.representation), done.model.n_patterns, done.candidates
    rule = "fixed" if table is None else fitting.select
    table = (
        criteria_table([measure_of(state_of(done.model))], EBIC_GAMMA) if table is None else table
    )
    choice = {"n_patterns": count, "rule": rule, "warning": edge_warning(count, list(table.index))}
    selection = table.assign(selected=table.index == count).reset_index()
    first = clone(done.model), done.splits[0], _PERMUTATIONS
    tests = paper_tests_of(done.modelled, done.study.regions.kept, *first)
    summary, differences = rows_of(summary, space), rows_of(differences, space)
    with tempfile.TemporaryDirectory() as folder, writing_to(f"A figure in {folder}"):
        draw_figures(Path(folder), REPRESENTATIONS[space], regions, summary, selection, tests)
        figures = pictures_in(Path(folder))
    tables = tests.mdmr, tests.patterns
    return Reproduction(space, summary, differences, fits, choice, selection, *tables, figures)


def _settings(
    done: Harmonized, fitting: FitOptions, output: OutputOptions, reading: ReadingOptions
) -> dict[str, Any]:
    """What was used, under the config's names."""
    solver = ("center", "penalty", "tau", "threshold", "max_iter", "tol")
    evaluation = {"test_fraction": _TEST_FRACTION, "permutations": _PERMUTATIONS}
    maps = {"harmonization": fitting.harmonization, "reference_site": fitting.reference_site}
    return {
        "source": "study",
        "name": done.folder.resolve().name,
        "seed": _SEED,
        "study": {"input": done.study.kind, "formula": fitting.formula, "missing": reading.missing},
        **({"images": {"min_coverage": reading.min_coverage}} if reading.atlas else {}),
        "connectivity": {"representations": [done.representation], "log_offset": LOG_OFFSET},
        "model": {name: getattr(done.model, name) for name in solver},
        "selection": {"gamma": EBIC_GAMMA, "folds": FOLDS},
        "consensus": {"resamples": RESAMPLES},
        "evaluation": {"splits": len(done.splits), **evaluation},
        "output": vars(output) | maps,
    }
