"""Compare the harmonization methods on held-out participants.

`as_modelled` is the paper's comparison. It evaluates the modelled values, such as Fisher z.
`as_written` evaluates the matrices that a user receives, after the inverse transform, and compares
them with more methods. `evaluate_split` runs both, and gives one split's rows of summary.tsv.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from slacc._storage import from_scans, on_disk
from slacc._utils import Flags, Floats
from slacc.checking import holding
from slacc.evaluation.baselines import fit_combat, fit_covbat, fit_riemann
from slacc.evaluation.metrics import PREFIX, Evaluated, paper_metrics, unpacked, written_metrics
from slacc.evaluation.statistics import Hypotheses, Scale, rounded
from slacc.harmonizing.harmonizer import Harmonizer, fit_for_matrices
from slacc.kinds import COVARIANCE, FISHER_Z, REPRESENTATIONS, SPECTRAL, space_of
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import MOST_COMPARED, Split, at_most, shuffled_sites
from slacc.model.state import Fitted, fit_state

_COLUMNS = ["representation", "method", "split", "metric", "value"]


def evaluate_split(
    split: Split,
    scans: Sample,
    modelled: dict[str, Sample],
    templates: dict[str, ModelOptions],
    valid: bool,
    shuffled: bool = False,
) -> Evaluated:
    """Return one split's metrics, and a record of how its fit converged in each modelled space.

    `modelled` holds the values of the `scans` in each space, and `templates` the options of each
    representation. The other arguments are those of `as_written` and `as_modelled`.
    """
    models = fit_representations(templates, scans.rows(~split.held_out(scans)))
    tables = [as_written(split, scans, models, valid)]
    fits = []
    for space, values in modelled.items():
        name = next(name for name in templates if space_of(name) == space)
        options = templates[name]
        # The model of the matrices may include that of the modelled values.
        is_same = space == FISHER_Z and options.harmonization == "pooled" and not options.remove
        pooled = models[name].without_measure() if is_same else None
        table, fit = as_modelled(split, values, space, options, shuffled, pooled)
        tables.insert(-1, table)
        fits.append(fit)
    return pd.concat(tables), fits


def as_modelled(
    split: Split,
    sample: Sample,
    space: str,
    options: ModelOptions,
    shuffled: bool,
    pooled: Fitted | None = None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Run the paper's comparison on one split of modelled values.

    Returns the rows of the summary, and a record of how the fit converged. With `shuffled`, the
    comparison is repeated with shuffled site labels. `pooled` is the split's fit, if it is known.
    """
    train = sample.rows(~split.held_out(sample))
    test = rounded(sample.rows(split.evaluated(sample)), space)
    methods = Methods(options, train, pooled)
    tables = [compare(methods, test, split.draw)]
    labels = {"representation": space, "split": split.number}
    notes = methods.fitted.notes
    fit = {"converged": notes.converged, "n_patterns": options.n_patterns, "n_iter": notes.n_iter}
    del methods
    if shuffled:
        tables.append(compare_shuffled(options, train, test, split.draw))
    table = pd.concat(tables).assign(**labels)[_COLUMNS]
    return table, labels | fit


@holding()  # The study has been checked as a whole.
def as_written(split: Split, study: Sample, models: dict[str, Fitted], valid: bool) -> pd.DataFrame:
    """Fit the other methods on one split, and evaluate their output matrices and the models'.

    Parameters
    ----------
    split : Split
        The scans to evaluate. The methods are fitted to the others.
    study : Sample
        All scans, as packed matrices.
    models : dict of Fitted
        What `fit_representations` returns for the split's training scans. The rows of the other
        methods are repeated for each representation.
    valid : bool
        Whether each result is replaced by the nearest correlation matrix.
    """
    first = next(iter(models))
    held_out, evaluated, seed = split.held_out(study), split.evaluated(study), split.draw
    design = models[first].design.kept()
    raw = rounded(harmonized_entries(study, first, evaluated), first)
    compared = harmonized_entries(study, first, at_most(study, MOST_COMPARED, ~held_out, seed))
    shared = {
        method: written_metrics(harmonize(raw), raw, first, design, seed)
        for method, harmonize in comparators(compared, first, design).items()
    }
    del compared
    rows = []
    for name, model in models.items():
        harmonizer = Harmonizer(model, name, valid=valid)
        edges = harmonizer.entries(study.rows(evaluated), first == COVARIANCE, raw.edges.dtype)
        method = f"slacc-{model.options.harmonization}"
        found = shared | {method: written_metrics(edges, raw, first, design, seed)}
        del edges
        # Spectral has no modelled space of its own, so it repeats these values without the prefix.
        rows += [
            (name, method, split.number, prefix + metric, value)
            for prefix in ([PREFIX] if space_of(name) == name else [PREFIX, ""])
            for method, metrics in found.items()
            for metric, value in metrics.items()
        ]
    return pd.DataFrame(rows, columns=_COLUMNS)


class Methods:
    """The methods of the paper's comparison, fitted to the same training scans."""

    def __init__(self, options: ModelOptions, train: Sample, pooled: Fitted | None = None) -> None:
        """Fit each method to modelled values."""
        options = options.for_patterns(harmonization="pooled")
        pooled = replace(pooled, options=options) if pooled else fit_state(train.inputs(), options)
        paper = pooled.with_options(harmonization="paper")
        compared = at_most(train, MOST_COMPARED, True, seed=0)
        self.fitted = pooled
        self.design = pooled.design.kept()
        self.harmonizers: dict[str, Callable[[Sample], Floats]] = {
            "raw": lambda sample: sample.edges,
            "combat": fit_combat(train.rows(compared), self.design),
            "slacc-paper": partial(_harmonized, paper),
            "slacc-pooled": partial(_harmonized, pooled),
        }


def compare(methods: Methods, test: Sample, seed: int) -> pd.DataFrame:
    """Evaluate each method on the test scans, with a row for each method and metric."""
    test = test.rows(test.one_each(seed))
    hypotheses = Hypotheses.of(test.sites, test.covariates, methods.design)
    rows = [
        (method, metric, value)
        for method, harmonize in methods.harmonizers.items()
        for metric, value in paper_metrics(harmonize(test), test, hypotheses, seed).items()
    ]
    return pd.DataFrame(rows, columns=["method", "metric", "value"])


def compare_shuffled(options: ModelOptions, train: Sample, test: Sample, seed: int) -> pd.DataFrame:
    """Compare the methods after shuffling the site labels, which leaves no true site effect.

    Any site effect that is found then was created by the method.
    """
    rng = np.random.default_rng(seed)
    train, test = shuffled_sites(train, rng), shuffled_sites(test, rng)
    participants = pd.Series(train.participants).groupby(train.sites).nunique()
    if participants.min() < 2 or not set(test.sites) <= set(participants.index):
        # A site that had only travelling subjects may be lost, as each of them now has one site.
        return pd.DataFrame(columns=["method", "metric", "value"])
    table = compare(Methods(options, train), test, seed)
    return table.assign(metric="shuffled_" + table["metric"])


def comparators(
    train: Sample, representation: str, design: Design
) -> dict[str, Callable[[Sample], Floats]]:
    """Fit each of the other methods to `harmonized_entries`. They keep the units of the input."""
    methods: dict[str, Callable[[Sample], Floats]] = {"raw": lambda sample: sample.edges}
    coarse = rounded(train, representation)
    if representation in (*REPRESENTATIONS, COVARIANCE):
        methods["riemann"] = fit_riemann(coarse, covariances=representation == COVARIANCE)
    combat = fit_combat(train, design, Scale.of(representation))
    return methods | {"combat": combat, "covbat": fit_covbat(coarse, combat)}


def harmonized_entries(scans: Sample, representation: str, chosen: Flags) -> Sample:
    """Keep the entries of the chosen packed matrices that are harmonized."""
    return scans.rows(chosen) if representation == COVARIANCE else unpacked(scans, chosen)


def _harmonized(fitted: Fitted, sample: Sample) -> Floats:
    """Harmonize modelled values, a block of scans at a time if they are on disk."""
    if not on_disk(sample.edges):
        return fitted.harmonize(sample.inputs())
    scans = (scan for part in sample.parts() for scan in fitted.harmonize(part.inputs()))
    return from_scans(scans, sample.edges, sample.edges.shape)


def fit_representations(templates: dict[str, ModelOptions], train: Sample) -> dict[str, Fitted]:
    """Fit the model of each representation. The spectral model also serves Fisher z."""
    models = {}
    for name, options in templates.items():
        if name != FISHER_Z or SPECTRAL not in templates or options.remove:
            models[name] = fit_for_matrices(options, train, name)
    return {name: models.get(name) or models[SPECTRAL].without_measure() for name in templates}
