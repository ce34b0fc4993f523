"""Steps that compare the harmonization methods on held-out participants."""

from pathlib import Path
from typing import Any

from slacc._files import write_json
from slacc.evaluation.compare import as_modelled, as_written
from slacc.evaluation.paper import paper_tests_of, planted_replicate
from slacc.evaluation.splits import Split
from slacc.formats.record import write_tsv
from slacc.pipeline.fit_steps import chosen_model, read_sample
from slacc.pipeline.read_steps import read_cohort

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
