"""Check a study as a fit would, and describe it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from slacc._utils import Floats
from slacc.checking import flag_all
from slacc.checks.scans import ScanSummaries, short_scans
from slacc.checks.sites import unbalanced_columns
from slacc.evaluation.statistics import SiteEffect
from slacc.formats.tables import write_tsv
from slacc.harmonizing.harmonizer import learnable_scans
from slacc.kinds import AS_GIVEN
from slacc.model.design import needed_columns
from slacc.model.options import ModelOptions
from slacc.report.tables import balance, by_site, incomplete_scans
from slacc.study.study import Study, warn_of_kind


@dataclass(frozen=True)
class Checked:
    """A study that knows which of its scans a model learns from."""

    study: Study
    values: Floats  # (n_scans, n_edges), in the study's own space, such as Fisher z
    unbalanced: Sequence[str] = ()  # the kept covariates that differ clearly between sites

    def __str__(self) -> str:
        study = self.study
        scans, n_regions = study.included, len(study.regions)
        effect = SiteEffect.of(study.sample_to_fit(), study.space).table()
        parts = [
            f"{len(study.packed)} scans of {len(set(scans.participants))} subjects at "
            f"{len(set(scans.sites))} sites, with {n_regions} regions ({study.kind}).",
            section("Subjects by site", by_site(study.scan_table)),
            section("Covariates by site: mean (SD), or percentages", balance(scans)),
            section("Missing", incomplete_scans(study.scan_table).drop(columns="sites")),
            section("The site effect, as the median over edges", effect.round(2)),
        ]
        return "\n\n".join(parts)

    def write(
        self,
        table: Path,
        page: Path,
        regions: pd.DataFrame,
        name: str,
        messages: list[str],
        workflow: bool = True,
    ) -> None:
        """Write the `table` of scans, and the `page` that shows them with the checks' messages."""
        from slacc.report.page import write_page  # Matplotlib is slow to import.
        from slacc.report.quality import Quality

        study = self.study
        scans = study.scan_table.quality
        write_tsv(scans, table)
        sample = replace(study.sample(self.values), covariates=study.included.whole)
        write_page(
            page,
            "check.html",
            study.scan_table,
            messages,
            notes=messages,
            name=name,
            space=study.space,
            workflow=workflow,
            quality=Quality({"Raw": sample}, regions, scans[scans["excluded"] == ""]),
        )


def check(study: Study, options: ModelOptions) -> Checked:
    """Flag all that would make a fit with these options wrong, and all that the user must know."""
    values = study.modelled(study.space)
    warn_of_kind(study)
    summaries = ScanSummaries.of(study.sample(values).inputs())
    study = study.assessed(summaries)
    flag_all(short_scans(study.included.time_points, study.sites))
    table = study.included.whole
    rows = learnable_scans(summaries, options, table, study.space != AS_GIVEN, chosen=False)
    named = study.covariates if options.formula is None else needed_columns(options.formula) or ()
    kept = [name for name in named if name not in (needed_columns(options.remove) or ())]
    unbalanced = unbalanced_columns(table.filter(kept)[rows], study.sites[rows])
    return Checked(study.learning_from(rows), values, unbalanced)


def section(title: str, table: pd.DataFrame) -> str:
    """Format a table under its title."""
    if table.empty:
        return f"{title}: none."
    with pd.option_context("display.max_colwidth", None):
        return f"{title}:\n{table.rename_axis(None).to_string(na_rep='n/a')}"
