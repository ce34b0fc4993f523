"""A split's rows of the summary: in the modelled space, and of the matrices as written."""

from typing import Any

import pandas as pd

from slacc.evaluation.comparison import compare, compare_shuffled
from slacc.evaluation.kinds import PREFIX
from slacc.evaluation.methods import Methods
from slacc.evaluation.sample import Sample
from slacc.evaluation.split import Split
from slacc.evaluation.written import judge_split
from slacc.kinds import space_of
from slacc.model.estimator import SLACC

_COLUMNS = ["representation", "method", "split", "metric", "value"]


def as_modelled(
    split: Split, sample: Sample, space: str, template: SLACC, shuffled: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The paper's comparison, on the modelled values, and how the fit went."""
    train, test = sample.rows(~split.held_out(sample)), sample.rows(split.judged(sample))
    methods = Methods.fit(template, train)
    tables = [compare(methods, test, split.draw)]
    labels, model = {"representation": space, "split": split.number}, methods.model
    fit = {"converged": model.converged_, "n_patterns": model.n_patterns}
    del methods
    if shuffled:
        tables.append(compare_shuffled(template, train, test, split.draw))
    table = pd.concat(tables).assign(**labels)[_COLUMNS]
    return table, labels | fit | {"n_iter": model.n_iter_}


def as_written(
    split: Split, study: Sample, templates: dict[str, SLACC], valid: bool
) -> pd.DataFrame:
    """The judges of the matrices that a user gets. `study.edges` is packed."""
    table = judge_split(study, split.held_out(study), templates, valid, split.draw)
    # Spectral has no space of its own to be judged in, so the plain names serve for it too.
    own = table[table["representation"].map(space_of) != table["representation"]]
    plain = own.assign(metric=own["metric"].str.removeprefix(PREFIX))
    return pd.concat([table, plain]).assign(split=split.number)[_COLUMNS]
