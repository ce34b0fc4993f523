"""Steps that compare the harmonization methods, and that gather their results into tables.

The methods are compared on held-out participants, on planted effects and at left-out sites. The
paper's simulation studies are here too.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc._files import read_json, write_json
from slacc._storage import mapped
from slacc.analysis.evaluate import summary_tables
from slacc.evaluation import prediction
from slacc.evaluation.compare import as_modelled, as_written
from slacc.evaluation.paper import (
    paper_tests_of,
    planted_replicate,
    run_replicates,
    summarize_replicates,
)
from slacc.evaluation.prediction import Outcome, score_predictions
from slacc.exceptions import InputError, listed
from slacc.formats.record import write_tsv
from slacc.formats.tables import find_column
from slacc.harmonizing.estimator import SLACC
from slacc.inference.tables import write_tables
from slacc.model.conditions import Condition
from slacc.model.splits import Split
from slacc.options import default_n_patterns
from slacc.pipeline.fit_steps import chosen_model
from slacc.pipeline.read_steps import read_batches, read_cohort
from slacc.study.scan_table import ScanTable


def evaluate_split(
    cohort: Path,
    edges: Path,
    choice: Path,
    result: Path,
    model: dict[str, Any],
    splitting: dict[str, Any],
    space: str,
    numbers: list[int],
    shuffled: bool,
) -> None:
    """Compare the methods on the modelled values, for each numbered split."""
    sample = read_cohort(cohort).sample_to_fit(mapped(edges))
    records = []
    for number in numbers:
        split = Split(number, **splitting)
        metrics, fit = as_modelled(split, sample, space, chosen_model(choice, model), shuffled)
        held_out = dict(zip(sample.covariates.index, split.held_out(sample).tolist(), strict=True))
        records.append({"metrics": metrics.to_dict("list"), "fit": fit, "held_out": held_out})
    write_json(records, result)


def evaluate_matrices(
    cohort: Path,
    matrices: Path,
    choices: list[Path],
    result: Path,
    models: dict[str, dict[str, Any]],
    splitting: dict[str, Any],
    numbers: list[int],
    valid_correlation: bool,
) -> None:
    """Compare the methods on the matrices as a user receives them, for each numbered split.

    `choices` and `models` have an entry for each representation.
    """
    templates = dict(zip(models, map(chosen_model, choices, models.values()), strict=True))
    study = read_cohort(cohort, matrices).sample_to_fit()
    splits = [Split(number, **splitting) for number in numbers]
    tables = (as_written(split, study, templates, valid_correlation) for split in splits)
    write_json([{"metrics": table.to_dict("list")} for table in tables], result)


def paper_tests(
    cohort: Path,
    edges: Path,
    choice: Path,
    edge_tests: Path,
    latent_tests: Path,
    mdmr_tests: Path,
    patterns: Path,
    model: dict[str, Any],
    splitting: dict[str, Any],
    permutations: int,
) -> None:
    """Run the paper's tests of edges, pattern scores and whole matrices on the first split."""
    study = read_cohort(cohort)
    sample = study.sample_to_fit(mapped(edges))
    template = chosen_model(choice, model)
    tests = paper_tests_of(sample, study.regions, template, Split(0, **splitting), permutations)
    write_tsv(tests.edges, edge_tests)
    write_tsv(tests.latent, latent_tests)
    write_tsv(tests.mdmr, mdmr_tests)
    write_tsv(tests.patterns, patterns)


def plant_effect(
    cohort: Path,
    edges: Path,
    choice: Path,
    result: Path,
    model: dict[str, Any],
    seed: int,
    replicate: int,
) -> None:
    """Plant a known group effect, and measure how much of it each method keeps."""
    template = chosen_model(choice, model)
    sample = read_cohort(cohort).sample_to_fit(mapped(edges))
    write_json(planted_replicate(template, sample, [seed, replicate]).to_dict("list"), result)


def read_outcome(cohort: Path, outcome: Path, name: str, abide: bool) -> None:
    """Read and check one outcome of the included scans."""
    scan_table = read_cohort(cohort).scan_table
    if abide and find_column(scan_table.whole, name) is None:
        raise InputError(
            f"The outcome {name!r} is not among {listed(scan_table.whole, 30)}. To read "
            "another column of the phenotype table, list it in abide.extra_covariates too."
        )
    column = scan_table.column(name)
    included = scan_table.included
    checked = Outcome.of(name, column.loc[included.scans.index], included.sites)
    values = [None if np.isnan(value) else value for value in checked.values.tolist()]
    write_json(vars(checked) | {"values": values}, outcome)


def predict_fold(
    cohort: Path,
    matrices: Path,
    outcome: Path,
    result: Path,
    fold: int,
    folds: int,
    model: dict[str, Any],
    n_patterns: int | None,
    representation: str,
    valid_correlation: bool,
    seed: int,
) -> None:
    """Predict one outcome at the sites of one fold. With few sites, a fold may be empty."""
    study = read_cohort(cohort, matrices)
    scans = study.included
    target = _saved_outcome(outcome)
    left_out = prediction.site_groups(scans.sites, folds) == fold
    if not left_out.any():
        write_json({}, result)
        return
    fit_on = scans.fitted | _is_fit_on(scans, target.name)
    # A number that a criterion chose would depend on the left-out sites.
    template = SLACC(n_patterns or default_n_patterns(len(study.regions)), **model)
    table = prediction.predict_fold(
        study.sample(), target, left_out, template, representation, fit_on, valid_correlation, seed
    )
    write_json(table.assign(fold=fold).to_dict("list"), result)


def summarize_predictions(
    cohort: Path,
    outcomes: list[Path],
    results: list[Path],
    tables: list[Path],
    pdf: Path,
    bootstraps: int,
    seed: int,
) -> None:
    """Score the predictions, and write the tables and the figure.

    `results` holds all folds of the first outcome, then those of the second, and so on.
    """
    from slacc.report.figures import write_prediction_figure  # matplotlib is slow to import.

    scans = read_cohort(cohort).included.table().loc[:, :"site"]
    folds = len(results) // len(outcomes)
    found = []
    for number, path in enumerate(outcomes):
        outcome = _saved_outcome(path)
        own = results[number * folds : (number + 1) * folds]
        rows = pd.concat([pd.DataFrame(saved) for saved in map(read_json, own) if saved])
        found.append(_tables_of(outcome, scans, rows, bootstraps, seed))
    joined = {name: pd.concat([each[name] for each in found]) for name in found[0]}
    for path in tables:
        write_tsv(joined[path.stem], path)
    write_prediction_figure(joined["scores"], joined["differences"], pdf)


def _tables_of(
    outcome: Outcome, scans: pd.DataFrame, rows: pd.DataFrame, bootstraps: int, seed: int
) -> dict[str, pd.DataFrame]:
    """Make the tables of one outcome, from the `rows` of all its folds."""
    predicted = rows.pivot_table("predicted", "row", ["features", "method"], sort=False)
    predicted = predicted.sort_index()
    scans = scans.assign(fold=rows.groupby("row")["fold"].first(), observed=outcome.values)
    scans = scans.loc[predicted.index].astype({"fold": int})
    known = scans["observed"].notna()
    binary = outcome.levels is not None
    tables = score_predictions(scans[known], predicted[known], binary, bootstraps, seed)
    if outcome.levels is not None:
        scans["observed"] = scans["observed"].map(dict(enumerate(outcome.levels)))
    each_scan = rows.set_index("row")[["features", "method", "predicted"]]
    tables["predictions"] = scans.join(each_scan)
    return {
        name: table.assign(outcome=outcome.name)[["outcome", *table]]
        for name, table in tables.items()
    }


def _saved_outcome(path: Path) -> Outcome:
    """Read what `read_outcome` saved."""
    outcome = Outcome(**read_json(path))
    return replace(outcome, values=np.array(outcome.values, float))


def _is_fit_on(scan_table: ScanTable, name: str) -> bool:
    """Tell whether `fit_on` chooses its scans by this column."""
    fit_on = scan_table.fit_on
    return bool(fit_on) and Condition.of(fit_on, "fit_on").column.casefold() == name.casefold()


def summarize(
    results: list[Path],
    of_matrices: list[Path],
    summary: Path,
    splits: Path,
    test_fraction: float,
) -> None:
    """Gather the metrics, the fits and the held-out participants of all splits."""
    records = read_batches(results)
    metrics = [pd.DataFrame(each["metrics"]) for each in [*records, *read_batches(of_matrices)]]
    tables = summary_tables(metrics, [each["fit"] for each in records], test_fraction)
    write_tables(tables, summary.parent)
    parts = {f"split_{record['fit']['split']}": record["held_out"] for record in records}
    table = pd.DataFrame(parts).map(lambda held_out: "held-out" if held_out else "training")
    write_tsv(table.rename_axis("subject").reset_index(), splits)


def summarize_planted(results: list[Path], table: Path) -> None:
    """Average the replicates of the planted effect, with standard errors."""
    replicates = pd.concat([pd.DataFrame(read_json(path)) for path in results])
    grouped = replicates.groupby(["balance", "subjects", "analysis", "method"], sort=False)
    measures = grouped[["recovered", "false_positive_rate"]]
    means = measures.mean().join(measures.sem(), rsuffix="_se")
    write_tsv(means.assign(replicates=grouped.size()).reset_index(), table)


def simulate_batch(
    result: Path, study: str, start: int, stop: int, sample_sizes: list[int], seed: int
) -> None:
    """Run the replicates from `start` up to `stop` of one simulation study."""
    write_json(run_replicates(study, range(start, stop), sample_sizes, seed), result)


def summarize_simulation(batches: list[Path], table: Path, pdf: Path, study: str) -> None:
    """Write a simulation study's table and figure. A PNG is written beside the `pdf`."""
    from slacc.report.figures import FIGURES, figure_files

    summary = summarize_replicates(study, read_batches(batches))
    write_tsv(summary, table)
    draw, height = FIGURES[study]
    with figure_files(pdf, height) as figure:
        draw(figure, summary)
