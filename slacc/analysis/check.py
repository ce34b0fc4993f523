"""Check a study as a fit would, and describe it."""

from dataclasses import dataclass

import pandas as pd

from slacc._utils import Floats
from slacc.evaluation.statistics import SiteEffect
from slacc.harmonizing.estimator import SLACC, options_of
from slacc.harmonizing.harmonizer import learnable_scans
from slacc.kinds import AS_GIVEN
from slacc.report.tables import balance, by_site, incomplete_scans
from slacc.study.study import Study, warn_of_kind


@dataclass(frozen=True)
class Checked:
    """A study that knows which of its scans a model learns from."""

    study: Study
    values: Floats  # (n_scans, n_edges), in the study's own space, such as Fisher z

    def __str__(self) -> str:
        study = self.study
        scans, n_regions = study.included, len(study.regions)
        effect = SiteEffect.of(study.sample_to_fit(), study.space).table()
        parts = [
            f"{len(study.packed)} scans of {len(set(scans.participants))} subjects at "
            f"{len(set(scans.sites))} sites, with {n_regions} regions ({study.kind}).",
            section("Subjects by site", by_site(study.scan_table)),
            section("Covariates by site: mean (SD), or percentages", balance(scans)),
            section("Missing", incomplete_scans(study.scan_table)),
            section("The site effect, as the median over edges", effect.round(2)),
        ]
        return "\n\n".join(parts)


def check(study: Study, model: SLACC) -> Checked:
    """Flag all that would make a fit of this `model` wrong, and all that the user should know."""
    values = study.modelled(study.space)
    warn_of_kind(study)
    rows = learnable_scans(
        study.sample(values).inputs(),
        options_of(model),
        study.included.whole,
        stated=study.space != AS_GIVEN,
        chosen=False,
    )
    return Checked(study.learning_from(rows), values)


def section(title: str, table: pd.DataFrame) -> str:
    """Format a table under its title."""
    if table.empty:
        return f"{title}: none."
    with pd.option_context("display.max_colwidth", None):
        return f"{title}:\n{table.rename_axis(None).to_string(na_rep='n/a')}"
