"""Evaluate a harmonization on held-out participants, and find its stable patterns.

The steps are the splits, the paper's tests and the subsamples. `evaluate` runs them all, and the
workflow has a rule for each. Both combine them with `summary_tables` and `Report`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import chain, product
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, parallel_config

from slacc._storage import on_disk
from slacc._utils import one_thread, progress_bar, remembering, tune_process
from slacc.analysis.harmonize import Harmonized
from slacc.evaluation.compare import Methods, Part, evaluate_others, evaluate_slacc
from slacc.evaluation.metrics import Evaluated, summary_tables
from slacc.evaluation.paper import paper_tests_of
from slacc.inference.consensus import can_resample, search, workers_for
from slacc.inference.patterns import stable_tables
from slacc.inference.selection import choose_n_patterns, criteria_table, fit_statistics
from slacc.kinds import space_of
from slacc.model.splits import Split
from slacc.options import EvaluationOptions, ReadingOptions
from slacc.report.page import Report
from slacc.report.pattern_plots import Reproduction

_SPLITS_IF_LARGE = 3

_Part = Callable[..., Part]
_Batch = tuple[list[Evaluated], Any]


def evaluate(
    harmonized: Harmonized,
    regions: pd.DataFrame,
    valid_correlation: bool,
    jobs: int,
    reading: ReadingOptions,
) -> Report:
    """Refit the model on each split and subsample, and gather the results for the page."""
    study = harmonized.study
    options = EvaluationOptions(_SPLITS_IF_LARGE) if on_disk(study.packed) else EvaluationOptions()
    fitted, model = harmonized.fitted, harmonized.fitted.options
    representation = str(fitted.notes.representation)
    space = space_of(representation)
    scans = study.sample_to_fit()
    modelled = study.sample_to_fit(harmonized.values)
    inputs = modelled.inputs()
    splits = [Split(k, options.test_fraction, options.seed) for k in range(options.splits)]
    workers = workers_for(inputs.edges, jobs)

    def compare(part: _Part, batch: list[Split], done: Callable[[], None] = lambda: None) -> _Batch:
        """Return a part's results in each split, and its model if the first split is among them."""
        tune_process()
        evaluated, first = [], None
        with remembering(scans.edges):
            for split in batch:
                found = part(split, scans, {space: modelled}, {representation: model})
                evaluated.append((found.rows, found.fits))
                if split == splits[0]:
                    first = found.models[space]
                del found
                done()
        return evaluated, first

    # Each part remembers other things of a scan, so it takes as many splits at a time as it can.
    parts: list[_Part] = [evaluate_others, partial(evaluate_slacc, valid=valid_correlation)]
    size = math.ceil(len(splits) / max(workers // len(parts), 1))
    batches = [splits[at : at + size] for at in range(0, len(splits), size)]
    tasks = [*product(parts, batches)]
    own = tasks if workers == 1 else tasks[:1]
    subsamples = options.resamples if can_resample(inputs) else 0
    with _meanwhile([delayed(compare)(*task) for task in tasks[len(own) :]]) as from_workers:
        consensus = search(model, inputs, options.seed, 1, subsamples, verbose=subsamples > 0)
        steps = sum(len(batch) for _, batch in own)
        with progress_bar("Evaluating on held-out participants", steps, True) as advance:
            results = [*(compare(part, batch, advance) for part, batch in own), *from_workers]
    evaluated, firsts = zip(*results, strict=True)
    methods = Methods(fitted=firsts[len(batches)], combat=firsts[0])
    tests = paper_tests_of(
        modelled, study.regions, methods, splits[0], options.permutations, for_page=True
    )

    criteria = criteria_table([fit_statistics(fitted)], options.gamma)
    choice = harmonized.choice or choose_n_patterns(criteria, "fixed", model.n_patterns)
    tables = summary_tables(chain(*evaluated), options.test_fraction)
    tables |= stable_tables(fitted, consensus, study.sample(harmonized.values).inputs(), study)
    given = {name: value for name, value in vars(reading).items() if value not in (None, ())}
    config = {"study": {**given, **study.recipe}, "model": vars(model), "evaluation": vars(options)}
    reproduction = Reproduction(space, choice, tables | tests, regions)
    return Report(study, regions, options, {representation: fitted}, tables, [reproduction], config)


@contextmanager
def _meanwhile(tasks: list[Any]) -> Iterator[Iterator[_Batch]]:
    """Start a worker for each task, and yield their results. This process keeps one core."""
    with parallel_config("loky", inner_max_num_threads=1):
        # With a single job, joblib would start no worker.
        results = Parallel(len(tasks) + 1, return_as="generator")(tasks)
    try:
        with one_thread() if tasks else nullcontext():
            yield results
    except BaseException as error:
        results.throw(error)  # That stops the workers.
