"""Steps that compare the harmonization methods, and that gather their results into tables.

The methods are compared on held-out participants, on planted effects and at left-out sites. The
paper's simulation studies are here too.
"""

from typing import Any

import pandas as pd

from slacc._storage import mapped
from slacc._utils import remembering
from slacc.evaluation import compare, paper, prediction
from slacc.evaluation.metrics import summary_tables
from slacc.evaluation.prediction import Outcome, score_predictions
from slacc.formats.tables import write_tsv
from slacc.inference.patterns import write_tables
from slacc.model.column import Condition
from slacc.model.options import ModelOptions
from slacc.options import default_n_patterns
from slacc.pipeline.fit_steps import chosen_model
from slacc.pipeline.job import Job, read_result, read_results, split_of


def evaluate_split(job: Job) -> list[dict[str, Any]]:
    """Compare the methods in each numbered split, and record who was held out."""
    params, study = job.params, job.study
    pairs = zip(params.models.items(), job.input.choices, strict=True)
    models = {name: ModelOptions(read_result(choice), **model) for (name, model), choice in pairs}
    scans = study.sample_to_fit()
    spaces = {path.parent.name: study.sample_to_fit(mapped(path)) for path in job.input.edges}
    records = []
    with remembering(scans.edges):
        for number in params.numbers:
            split, usable = split_of(job, number, scans)
            modelled = {name: split_of(job, number, each)[1] for name, each in spaces.items()}
            found = compare.evaluate_split(
                split, usable, modelled, models, params.valid_correlation, params.shuffled
            )
            sides = zip(scans.covariates.index, split.held_out(scans).tolist(), strict=True)
            records.append({"found": found, "held_out": dict(sides)})
    return records


def summarize(job: Job) -> None:
    """Gather the metrics, the fits and the held-out participants of all splits."""
    records = read_results(job.input.splits)
    tables = summary_tables((each["found"] for each in records), job.params.test_fraction)
    sides = pd.DataFrame({f"split_{k}": each["held_out"] for k, each in enumerate(records)})
    sides = sides.map(lambda held_out: "held-out" if held_out else "training")
    tables["splits.tsv"] = sides.rename_axis("subject").reset_index()
    write_tables(tables, job.output.summary.parent)


def paper_tests(job: Job) -> None:
    """Run the paper's tests of edges, pattern scores and whole matrices on the first split."""
    split, sample = split_of(job, 0, job.modelled)
    methods = compare.Methods.fit(chosen_model(job), sample.rows(~split.held_out(sample)))
    params = job.params
    tests = paper.paper_tests_of(
        sample, job.study.regions, methods, split, params.permutations, params.distance
    )
    write_tables(tests, job.output.tables[0].parent)


def plant_effect(job: Job) -> pd.DataFrame:
    """Plant a known group effect, and measure how much of it each method keeps."""
    seed = [job.params.seed, job.params.replicate]
    return paper.planted_replicate(chosen_model(job), job.modelled, seed)


def summarize_planted(job: Job) -> None:
    """Average the replicates of the planted effect, with standard errors."""
    replicates = pd.concat(map(read_result, job.input.results))
    grouped = replicates.groupby(["balance", "subjects", "analysis", "method"], sort=False)
    measures = grouped[["recovered", "false_positive_rate"]]
    means = measures.mean().join(measures.sem(), rsuffix="_se")
    write_tsv(means.assign(replicates=grouped.size()).reset_index(), job.output.table)


def predict_fold(job: Job) -> list[pd.DataFrame]:
    """Predict one outcome at the sites of one fold. With few sites, a fold may be empty."""
    params, scans = job.params, job.study.included
    outcome = _outcome(job, params.outcome)
    left_out = prediction.site_groups(scans.sites, params.folds) == params.fold
    if not left_out.any():
        return []
    # The outcome must not choose the scans of the fit.
    chooser = Condition.of(scans.fit_on, "fit_on").column if scans.fit_on else ""
    fit_on = scans.fitted | (chooser.casefold() == outcome.name.casefold())
    # A number that a criterion chose would depend on the left-out sites.
    count = params.n_patterns or default_n_patterns(len(job.study.regions))
    table = prediction.predict_fold(
        job.study.sample(),
        outcome,
        left_out,
        ModelOptions(count, **params.model),
        params.representation,
        fit_on,
        params.valid_correlation,
        params.seed,
    )
    return [table.assign(fold=params.fold, outcome=outcome.name)]


def summarize_predictions(job: Job) -> None:
    """Score the predictions of each outcome, and write the tables and the figure."""
    from slacc.report.figures import write_prediction_figure  # Matplotlib is slow to import.

    outcomes = pd.concat(read_results(job.input.results)).groupby("outcome", sort=False)
    found = {name: _tables_of(job, str(name), rows) for name, rows in outcomes}
    joined = {}
    for path in job.output.tables:
        parts = {name: tables[path.stem] for name, tables in found.items()}
        joined[path.stem] = pd.concat(parts, names=["outcome"]).reset_index("outcome")
        write_tsv(joined[path.stem], path)
    write_prediction_figure(joined["scores"], joined["differences"], job.output.pdf)


def _outcome(job: Job, name: str) -> Outcome:
    """Read and check one outcome of the included scans."""
    column = job.study.scan_table.column(name).loc[job.study.included.scans.index]
    return Outcome.of(name, column, job.study.sites)


def _tables_of(job: Job, name: str, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Make the tables of one outcome, from the `rows` of all its folds."""
    outcome, params = _outcome(job, name), job.params
    predicted = rows.pivot_table("predicted", "row", ["features", "method"], sort=False)
    predicted = predicted.sort_index()
    scans = job.study.included.table().loc[:, :"site"]
    scans = scans.assign(fold=rows.groupby("row")["fold"].first(), observed=outcome.values)
    scans = scans.loc[predicted.index].astype({"fold": int})
    known = scans["observed"].notna()
    binary = outcome.levels is not None
    tables = score_predictions(
        scans[known], predicted[known], binary, params.bootstraps, params.seed
    )
    if outcome.levels is not None:
        scans["observed"] = scans["observed"].map(dict(enumerate(outcome.levels)))
    each_scan = rows.set_index("row")[["features", "method", "predicted"]]
    return tables | {"predictions": scans.join(each_scan)}


def simulate_batch(job: Job) -> list[dict[str, Any]]:
    """Run some replicates of one simulation study."""
    params = job.params
    replicates = range(params.start, params.stop)
    return paper.run_replicates(params.study, replicates, params.sample_sizes, params.seed)


def summarize_simulation(job: Job) -> None:
    """Write a simulation study's table and figure."""
    from slacc.report.figures import FIGURES, figure_files

    summary = paper.summarize_replicates(job.params.study, read_results(job.input.batches))
    write_tsv(summary, job.output.table)
    draw, height = FIGURES[job.params.study]
    with figure_files(job.output.pdf, height) as figure:
        draw(figure, summary)
