"""Steps that compare the methods, and those of the simulation studies."""

from pathlib import Path
from typing import Any

import pandas as pd

from slacc._files import read_json, write_json
from slacc.evaluation import simulations
from slacc.evaluation.compare import as_modelled, as_written
from slacc.evaluation.metrics import paired_differences
from slacc.evaluation.paper import paper_tests_of, planted_replicate
from slacc.evaluation.splits import Split
from slacc.formats.record import write_tsv
from slacc.pipeline.fit_steps import chosen_model, read_sample
from slacc.pipeline.read_steps import read_batches, read_cohort

# Steps that compare the methods.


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
    sample, records = read_sample(cohort, edges), []
    for split in (Split(number, **splitting) for number in numbers):
        metrics, fit = as_modelled(split, sample, space, chosen_model(choice, model), shuffled)
        held_out = dict(zip(sample.covariates.index, split.held_out(sample).tolist(), strict=True))
        records.append({"metrics": metrics.to_dict("list"), "fit": fit, "held_out": held_out})
    write_json(records, result)


def judge_split(
    cohort: Path,
    matrices: Path,
    choices: list[Path],
    result: Path,
    models: dict[str, dict[str, Any]],
    splitting: dict[str, Any],
    numbers: list[int],
    valid_correlation: bool,
) -> None:
    """`choices` and `models` have an entry for each representation."""
    templates = dict(zip(models, map(chosen_model, choices, models.values()), strict=True))
    study, splits = read_sample(cohort, matrices), (Split(k, **splitting) for k in numbers)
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
    sample, regions = read_sample(cohort, edges), read_cohort(cohort).regions.kept
    template, split = chosen_model(choice, model), Split(0, **splitting)
    tests = paper_tests_of(sample, regions, template, split, permutations)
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
    template, sample = chosen_model(choice, model), read_sample(cohort, edges)
    write_json(planted_replicate(template, sample, [seed, replicate]).to_dict("list"), result)


# Steps that gather many jobs' results into tables.


def summarize(
    results: list[Path],
    judged: list[Path],
    summary: Path,
    differences: Path,
    splits: Path,
    fits: Path,
    test_fraction: float,
) -> None:
    records = read_batches(results)
    tables = (pd.DataFrame(record["metrics"]) for record in [*records, *read_batches(judged)])
    metrics = pd.concat(tables, ignore_index=True)
    write_tsv(metrics, summary)
    write_tsv(paired_differences(metrics, test_fraction=test_fraction), differences)
    write_tsv(pd.DataFrame([record["fit"] for record in records]), fits)
    parts = {f"split_{record['fit']['split']}": record["held_out"] for record in records}
    table = pd.DataFrame(parts).map(lambda held_out: "held-out" if held_out else "training")
    write_tsv(table.rename_axis("subject").reset_index(), splits)


def summarize_planted(results: list[Path], table: Path) -> None:
    replicates = pd.concat([pd.DataFrame(read_json(path)) for path in results])
    grouped = replicates.groupby(["balance", "subjects", "analysis", "method"], sort=False)
    measures = grouped[["recovered", "false_positive_rate"]]
    means = measures.mean().join(measures.sem(), rsuffix="_se")
    write_tsv(means.assign(replicates=grouped.size()).reset_index(), table)


# Steps of the simulation studies.


def simulate_batch(
    result: Path, study: str, start: int, stop: int, sample_sizes: list[int], seed: int
) -> None:
    write_json(simulations.run_replicates(study, range(start, stop), sample_sizes, seed), result)


def summarize_simulation(batches: list[Path], table: Path, pdf: Path, study: str) -> None:
    """A PNG is written beside the `pdf`."""
    from slacc.report.figures import (
        FIGURES,  # a batch need not import matplotlib
        figure_files,
    )

    summary = simulations.summarize(
        study, [record for batch in batches for record in read_json(batch)]
    )
    write_tsv(summary, table)
    draw, height = FIGURES[study]
    with figure_files(pdf, height) as figure:
        draw(figure, summary)
