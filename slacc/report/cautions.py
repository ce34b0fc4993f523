"""What a reader must know before trusting the results."""

from collections.abc import Iterator

import pandas as pd

from slacc.errors import listed
from slacc.model.formula.design import needed_columns
from slacc.report.reproduction import Findings
from slacc.report.names import METHODS, REPRESENTATIONS
from slacc.study.roster import Roster

_SMALL_SITE = 20  # subjects
_CONFOUNDED = 0.25  # the share of a covariate's variance that lies between sites
_METRICS = {
    "mean_f": "site means",
    "variance_f": "site variances",
    "site_accuracy": "site accuracy",
}


def study_cautions(roster: Roster, formula: str | None, synthetic: bool) -> Iterator[str]:
    if synthetic:
        yield "These data are synthetic. They show how the workflow runs, and nothing about brains."
    included = roster.included
    sites = included.subjects["site"]
    sizes = sites.value_counts().sort_index()
    if len(small := sizes[sizes < _SMALL_SITE]):
        yield (
            f"Small site: {listed(small.index)}. With fewer than {_SMALL_SITE} subjects, a site's "
            "effect is estimated loosely and only partly removed."
        )
    used = needed_columns(formula)
    for name in included.covariates if used is None else used:
        if (share := _between_sites(included.covariates[name], sites)) >= _CONFOUNDED:
            yield (
                f"The covariate {name!r} is confounded with site: {share:.0%} of its variance lies "
                "between sites. Keep site in any later model of its effect."
            )
    if count := int(roster.subjects["reason"].str.startswith("file unavailable").sum()):
        yield f"Subjects left out because their files could not be had: {count}."


def fit_cautions(found: Findings) -> Iterator[str]:
    name = REPRESENTATIONS[found.representation]
    if found.unconverged:
        yield f"{name}: no convergence for {', '.join(found.unconverged)}. Raise model.max_iter."
    if found.choice["warning"]:
        yield f"{name}: {found.choice['warning']}"
    for rival in ("raw", "combat"):
        worse = [
            text
            for metric, text in _METRICS.items()
            if found.mean("slacc-pooled", metric) > found.mean(rival, metric) + 0.01
        ]
        if worse:
            yield f"{name}: SLACC pooled is worse than {METHODS[rival]} on {' and '.join(worse)}."


def _between_sites(covariate: pd.Series, sites: pd.Series) -> float:
    numeric = covariate.dtype.kind in "iuf"
    columns = covariate.to_frame() if numeric else pd.get_dummies(covariate, dtype=float)
    return float(columns.groupby(sites).transform("mean").var().sum() / columns.var().sum())
