"""Steps that check the study, choose the number of patterns, fit, and write the matrices.

The number of patterns is chosen on the training scans of the first split. The stable patterns are
those that recur when the participants are resampled.
"""

from typing import Any

from slacc._storage import mapped
from slacc.analysis.harmonize import RESERVED, Harmonized, check, fit
from slacc.exceptions import InputError
from slacc.formats.tables import write_tsv
from slacc.inference import selection
from slacc.inference.consensus import can_resample, combine_resamples, resamples_of
from slacc.inference.patterns import stable_tables, write_tables
from slacc.model import persistence
from slacc.model.inputs import Inputs
from slacc.model.options import ModelOptions
from slacc.options import OutputOptions
from slacc.output.folder import OutputFolder
from slacc.output.matrices import Folder, writer_for
from slacc.pipeline.job import Job, read_result, read_results, save_result, saved_study, split_of
from slacc.study.study import Provenance


def check_study(job: Job) -> dict[str, Any]:
    """Check the study as a fit would, and return it with the scans that a model learns from."""
    output = job.params.output
    writer_for(job.study, output["format"])  # A format that cannot hold it is refused before a fit.
    model = ModelOptions(**job.params.design, reference_site=output["reference_site"])
    return saved_study(check(job.study, model).study)


def fit_candidate(job: Job) -> list[dict[str, Any]]:
    """Fit one candidate number of patterns, unless it is too large for the study."""
    count, seed = job.params.n_patterns, job.params.splitting["seed"]
    if count >= len(job.study.regions):
        return []
    model = ModelOptions(count, **job.params.model)
    train = _training(job)
    halvings = range(job.params.halvings if can_resample(train) else 0)
    curve = selection.halving_agreements(model, train, halvings, seed)
    return [{"fit": selection.candidate_statistics(model, train), "halvings": curve}]


def validate_candidate(job: Job) -> list[dict[str, Any]]:
    """Compute one candidate's loss on one fold of the cross-validation."""
    params = job.params
    if params.n_patterns >= len(job.study.regions):
        return []
    model = ModelOptions(params.n_patterns, **params.model)
    seed = params.splitting["seed"]
    return [selection.fold_loss(model, _training(job), params.fold, params.folds, seed)]


def select(job: Job) -> dict[str, Any]:
    """Gather the candidates' criteria, and choose the number of patterns."""
    rule, fixed = job.params.rule, job.params.fixed
    records = read_results(job.input.candidates)
    fits = [record["fit"] for record in records]
    if not fits or fixed not in (None, *(fit["n_patterns"] for fit in fits)):
        setting = "selection.candidates" if fixed is None else "selection.fixed"
        raise InputError(
            f"The number of patterns must be below the number of regions. Lower {setting}."
        )
    halvings = [each for record in records for each in record["halvings"]]
    if rule == "stability" and not halvings:
        raise InputError(
            "There are too few participants to split the study in half. "
            "Choose another selection.rule."
        )
    losses = read_results(job.input.folds)
    criteria = selection.criteria_table(fits, job.params.gamma, losses, halvings)
    chosen = selection.choose_n_patterns(criteria, rule, fixed)
    write_tsv(chosen.table, job.output.table)
    save_result(chosen.n_patterns, job.output.choice)
    return vars(chosen)


def fit_everyone(job: Job) -> None:
    """Fit the model to all included scans, and save it with the tables of its patterns."""
    params = job.params
    values = mapped(job.input.edges)
    result = fit(job.study, values, chosen_model(job), params.representation, params.log_offset)
    persistence.write(job.output.fitted, result.fitted)
    result.write_patterns(job.output.tables[0].parent)


def write_shard(job: Job) -> None:
    """Write one share of a large study's harmonized matrices."""
    model = persistence.read(job.input.fitted)
    harmonizer = Provenance.of(model).harmonizer(model, job.params.output["valid_correlation"])
    writer = writer_for(job.study, job.params.output["format"], RESERVED)
    rows = job.share_of(len(job.study.packed))
    Folder(job.output.folder, harmonizer, job.study, writer).write_shard(rows)


def harmonize_everyone(job: Job) -> None:
    """Fill the output folder from the shards, or write the matrices here if there are none."""
    result = Harmonized(job.study, persistence.read(job.input.fitted), is_own=True)
    destination = OutputFolder(job.params.folder, job.run, job.input.fitted)
    with result.writing(destination, OutputOptions(**job.params.output), shards=job.input.shards):
        pass


def resample(job: Job) -> list[Any]:
    """Find the patterns of each numbered subsample."""
    params = job.params
    inputs = job.modelled.inputs()
    model = chosen_model(job)
    numbers = params.numbers if can_resample(inputs) else []
    return resamples_of(model, inputs, numbers, params.seed, params.method)


def consensus(job: Job) -> None:
    """Combine the subsamples' patterns into the stable patterns, and write their tables."""
    inputs = job.study.sample(mapped(job.input.edges)).inputs()
    stable = combine_resamples(read_results(job.input.resamples), inputs.layout)
    tables = stable_tables(persistence.read(job.input.fitted), stable, inputs, job.study)
    write_tables(tables, job.output.tables[0].parent)


def chosen_model(job: Job) -> ModelOptions:
    """Return the options of the job's model, with the number of patterns that `select` chose."""
    return ModelOptions(read_result(job.input.choice), **job.params.model)


def _training(job: Job) -> Inputs:
    """Return the training scans of the first split."""
    split, sample = split_of(job, 0, job.modelled)
    return sample.rows(~split.held_out(sample)).inputs()
