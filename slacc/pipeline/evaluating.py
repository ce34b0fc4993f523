"""Steps that compare the methods."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc.arrays import Floats
from slacc.connectivity.edges import Layout
from slacc.evaluation.comparison import compare, compare_shuffled
from slacc.evaluation.f_tests import covariate_p_values, mean_f, null_level, variance_f
from slacc.evaluation.hypotheses import Hypotheses
from slacc.evaluation.mdmr import mdmr
from slacc.evaluation.methods import Methods
from slacc.evaluation.planted import planted_replicate
from slacc.evaluation.sample import Sample
from slacc.files import write_json
from slacc.formats.result_tables import write_tsv
from slacc.model.estimator import SLACC
from slacc.model.internals import site_free_scores
from slacc.pipeline.fitting import chosen_model
from slacc.pipeline.stored import held_out_of, read_cohort, read_sample


def evaluate_split(
    cohort: Path,
    edges: Path,
    choice: Path,
    result: Path,
    model: dict[str, Any],
    splitting: dict[str, Any],
    representation: str,
    split: int,
    shuffled: bool,
) -> None:
    sample, template = read_sample(cohort, edges), chosen_model(choice, model)
    held_out = held_out_of(sample, split, **splitting)
    train, test = sample.rows(~held_out), sample.rows(held_out)
    seed = int(np.random.default_rng([splitting["seed"], split, 1]).integers(2**31))
    methods = Methods.fit(template, train)
    tables = [compare(methods, test, seed)]
    if shuffled:
        tables.append(compare_shuffled(template, train, test, seed))
    for table in tables:
        table.insert(0, "representation", representation)
        table.insert(2, "split", split)
    fit = {"representation": representation, "split": split, "converged": methods.model.converged_}
    record = {
        "metrics": pd.concat(tables).to_dict("list"),
        "fit": fit | {"n_patterns": template.n_patterns, "n_iter": methods.model.n_iter_},
        "held_out": dict(zip(sample.covariates.index, held_out.tolist(), strict=True)),
    }
    write_json(record, result)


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
    """Section 4.2's tests in full, on the first split."""
    sample, regions = read_sample(cohort, edges), np.array(read_cohort(cohort).regions.kept)
    held_out = held_out_of(sample, 0, **splitting)
    parts = {"training": sample.rows(~held_out), "held-out": sample.rows(held_out)}
    methods = Methods.fit(chosen_model(choice, model), parts["training"])
    rows, columns = Layout(len(regions)).pairs
    by_edge, by_pattern, by_term = [], [], []
    for subjects, part in parts.items():
        hypotheses = Hypotheses.of(part.sites, part.covariates, methods.design)
        for method, harmonize in methods.harmonizers.items():
            values, labels = harmonize(part), {"subjects": subjects, "method": method}
            p_values = {f"p:{t}": p for t, p in covariate_p_values(values, hypotheses).items()}
            names = {"region_1": regions[rows], "region_2": regions[columns]}
            by_edge.append(pd.DataFrame(labels | names | _f_tests(values, part) | p_values))
            scores = _scores(methods.model, method, values, part)
            numbers = {"pattern": np.arange(scores.shape[1]) + 1, "null_f": null_level(part.sites)}
            by_pattern.append(pd.DataFrame(labels | numbers | _f_tests(scores, part)))
            if subjects == "held-out":
                table = mdmr(values, hypotheses, permutations, splitting["seed"]).reset_index()
                by_term.append(table.assign(method=method)[["method", *table.columns]])
    write_tsv(pd.concat(by_edge), edge_tests)
    write_tsv(pd.concat(by_pattern), latent_tests)
    write_tsv(pd.concat(by_term), mdmr_tests)
    loadings = pd.DataFrame(methods.model.patterns_, pd.Index(regions, name="region"))
    write_tsv(loadings.rename(columns=lambda i: f"pattern_{i + 1}").reset_index(), patterns)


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


def _f_tests(values: Floats, part: Sample) -> dict[str, Floats]:
    return {"mean_f": mean_f(values, part.sites), "variance_f": variance_f(values, part.sites)}


def _scores(model: SLACC, method: str, harmonized: Floats, part: Sample) -> Floats:
    """Before: the fitted model's scores. After: those of the site-free model (section 4.2)."""
    if method == "raw":
        return model.latent_scores(**part.arguments)
    return site_free_scores(model, harmonized, part.sites, part.covariates)
