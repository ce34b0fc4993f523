"""Check a study, fit a model to it, and write the harmonized matrices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._storage import take_rows
from slacc._utils import Floats
from slacc.checking import Checks, flag, flag_all
from slacc.checks.scans import ScanSummaries, short_scans
from slacc.checks.sites import unbalanced_columns
from slacc.evaluation.metrics import CHANGES
from slacc.evaluation.statistics import SiteEffect
from slacc.formats.tables import write_tsv
from slacc.harmonizing.harmonizer import fit_representation, learnable_scans
from slacc.inference.patterns import MODEL_TABLES, STABLE_TABLES, model_tables, write_tables
from slacc.inference.selection import Choice, choose_n_patterns, compare_candidates
from slacc.kinds import AS_GIVEN, LOG_OFFSET, estimator_settings, space_of
from slacc.model import persistence
from slacc.model.design import needed_columns
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted
from slacc.options import FOLDS, HALVINGS, FitOptions, OutputOptions
from slacc.output.folder import MODEL, PAGE, QUALITY, OutputFolder, Run
from slacc.output.matrices import Folder, settings_of, writer_for
from slacc.report.tables import balance, by_site, incomplete_scans
from slacc.study.study import Provenance, Study, warn_of_kind

MODEL_FILES = (MODEL, QUALITY, *MODEL_TABLES)
RESERVED = (*MODEL_FILES, PAGE, CHANGES, *STABLE_TABLES)  # No matrix gets one of these names.


@dataclass(frozen=True)
class Checked:
    """A study that knows which of its scans a model learns from."""

    study: Study
    values: Floats  # (n_scans, n_edges), in the study's own space, such as Fisher z
    unbalanced: Sequence[str] = ()  # the kept covariates that differ clearly between sites

    def __str__(self) -> str:
        study = self.study
        scans, n_regions = study.included, len(study.regions)
        effect = SiteEffect(study.sample_to_fit(), study.space).table()
        parts = [
            f"{len(study.packed)} scans of {len(set(scans.participants))} subjects at "
            f"{len(set(scans.sites))} sites, with {n_regions} regions ({study.kind}).",
            section("Subjects by site", by_site(study.scan_table)),
            section("Covariates by site: mean (SD), or percentages", balance(scans)),
            section("Missing", incomplete_scans(study.scan_table).drop(columns="sites")),
            section("The site effect, as the median over edges", effect.round(2)),
        ]
        return "\n\n".join(parts)

    def write(self, table: Path, page: Path, regions: pd.DataFrame, name: str, run: Run) -> None:
        """Write the `table` of scans, and the `page` that shows them with the checks' messages."""
        from slacc.report.page import write_page  # Matplotlib is slow to import.
        from slacc.report.quality import Quality

        study = self.study
        scans = study.scan_table.quality
        write_tsv(scans, table)
        sample = replace(study.sample(self.values), covariates=study.included.whole)
        quality = Quality({"Raw": sample}, regions, scans[scans["excluded"] == ""])
        notes = run.checks.messages
        write_page(page, "check.html", run, study, name=name, notes=notes, quality=quality)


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


def model_options(fitting: FitOptions, study: Study, missing: str) -> ModelOptions:
    """Complete a command's options for a study that has been read, with the first candidate."""
    count = fitting.candidates_for(len(study.regions))[0]
    given = vars(fitting) | {"n_patterns": count, "missing": missing, "verbose": True}
    return ModelOptions.of(given | estimator_settings(fitting.representation_for(study.kind)))


def harmonize(study: Study, fitting: FitOptions, missing: str, checks: Checks) -> "Harmonized":
    """Check a study, choose the number of patterns, and fit the model that harmonizes it."""
    options = model_options(fitting, study, missing)
    checked = check(study, options)
    checks.settle()
    study, values = checked.study, checked.values
    representation = fitting.representation_for(study.kind)
    if (space := space_of(representation)) != study.space:
        values = study.modelled(space)
    choice = None
    if len(candidates := fitting.candidates_for(len(study.regions))) > 1:
        criteria = compare_candidates(
            options,
            study.sample_to_fit(values).inputs(),
            candidates,
            folds=FOLDS if fitting.select == "cv" else None,
            stability=HALVINGS if fitting.select == "stability" else None,
        )
        choice = choose_n_patterns(criteria, fitting.select)
        options = replace(options, n_patterns=choice.n_patterns)
    result = fit(study, values, options, representation, LOG_OFFSET)
    checks.settle()
    return replace(result, choice=choice, unbalanced=checked.unbalanced)


def fit(
    study: Study, values: Floats, options: ModelOptions, representation: str, log_offset: float
) -> "Harmonized":
    """Fit the model to a checked study's modelled `values`, and record how its files were read."""
    rows = study.included.fitted
    scans, table = study.sample_to_fit(), study.included.whole[rows]
    fitted = fit_representation(options, scans, representation, take_rows(values, rows), table)
    if not fitted.notes.converged and fitted.options.harmonization != "paper":
        flag(
            "unconverged",
            f"The fit did not converge in {fitted.notes.n_iter} iterations. The site effect is "
            "still removed from every edge, but the patterns are not final. Raise --max-iter.",
        )
    provenance = Provenance(study.kind, representation, log_offset, study.region_set, study.recipe)
    return Harmonized(study, provenance.recorded_in(fitted), is_own=True, values=values)


@dataclass(frozen=True)
class Harmonized:
    """A study with the model that harmonizes it. Its matrices are computed as they are written."""

    study: Study
    fitted: Fitted
    is_own: bool = False  # whether the model was fitted to this study
    values: Floats | None = None  # the modelled values, for the tables of its patterns
    choice: Choice | None = None  # if there were several candidates
    unbalanced: Sequence[str] = ()  # the kept covariates that differ clearly between sites

    @cached_property
    def site_effect(self) -> SiteEffect:
        """The site effect in the scans that the model learned from. `writing` completes it."""
        return SiteEffect(self.study.sample_to_fit(), str(self.fitted.notes.representation))

    @contextmanager
    def writing(
        self,
        destination: OutputFolder,
        output: OutputOptions,
        jobs: int = 1,
        shards: Sequence[Path] = (),
        for_page: bool = False,
    ) -> Iterator[Folder]:
        """Write the matrices, and yield their folder for further files before it is moved in place.

        The matrices of a large study may come from `shards` that other processes wrote.
        """
        study = self.study
        provenance = Provenance.of(self.fitted).for_files(study.kind)
        harmonizer = provenance.harmonizer(self.fitted, output.valid_correlation)
        writer = writer_for(study, output.format, RESERVED)
        writer.settings = settings_of(harmonizer, study)
        destination.check([*writer.paths, *writer.other_files()])
        sums: dict[str, str] = {}
        with destination.replacing(study.scan_table, writer.kind, writer.settings, sums) as staged:
            folder = Folder(staged, harmonizer, study, writer, checksums=sums)
            folder.kept = [] if for_page else None
            if shards:
                folder.take_over(shards)
            elif self.is_own:
                folder.write_matrices(self.site_effect.add, jobs=jobs)
                flag_all(self.site_effect.cautions(self.fitted.design))
            else:
                folder.write_matrices(jobs=jobs)
            destination.run.checks.settle()
            yield folder
            folder.finish(destination.path)

    def write_patterns(self, folder: Path, order: np.ndarray | None = None) -> None:
        """Write the model's patterns with their scores and tests. `order` sorts the scans."""
        inputs = self.study.sample(self.values).inputs()
        write_tables(model_tables(self.fitted, inputs, self.study), folder, order)

    def write_model(self, folder: Folder, destination: OutputFolder) -> None:
        """Add the model and its patterns to the folder of the matrices."""
        origin = destination.run.origin(destination.path)
        persistence.write(folder.path / MODEL, self.fitted, origin)
        self.write_patterns(folder.path, folder.order)

    def __str__(self) -> str:
        scans = self.study.included
        options = self.fitted.options
        n_participants = len(set(scans.participants[scans.fitted]))
        who = f"{n_participants} subjects"
        if scans.fitted.sum() != n_participants:
            who = f"{scans.fitted.sum()} scans of {who}"
        if options.fit_on:
            who += f" with {options.fit_on}"
        removed = self.fitted.design.removed_columns(scans.covariates)
        kept = [name for name in self.fitted.notes.covariate_names if name not in removed]
        return (
            f"{options.n_patterns} patterns of {len(self.study.regions)} regions, from {who} "
            f"at {len(self.fitted.sites)} sites ({self.study.kind}). "
            f"Effects kept: {', '.join(kept) or 'none'}."
        ) + (f" Effects removed: {', '.join(removed)}." if removed else "")
