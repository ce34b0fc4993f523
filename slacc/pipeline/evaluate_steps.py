"""Steps that compare the harmonization methods on held-out participants."""

from pathlib import Path
from typing import Any

from slacc._files import write_json
from slacc.evaluation.compare import as_modelled, as_written
from slacc.evaluation.paper import paper_tests_of, planted_replicate
from slacc.evaluation.splits import Split
from slacc.formats.record import write_tsv
from slacc.pipeline.fit_steps import chosen_model, read_fitted_sample
from slacc.pipeline.read_steps import read_cohort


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
    sample = read_fitted_sample(cohort, edges)
    records = []
    for number in numbers:
        split = Split(number, **splitting)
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
    """Compare the methods on the matrices as a user receives them, for each numbered split.

    `choices` and `models` have an entry for each representation.
    """
    templates = dict(zip(models, map(chosen_model, choices, models.values()), strict=True))
    study = read_fitted_sample(cohort, matrices)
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
    sample = read_fitted_sample(cohort, edges)
    regions = read_cohort(cohort).regions.kept
    template = chosen_model(choice, model)
    tests = paper_tests_of(sample, regions, template, Split(0, **splitting), permutations)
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
    sample = read_fitted_sample(cohort, edges)
    write_json(planted_replicate(template, sample, [seed, replicate]).to_dict("list"), result)
