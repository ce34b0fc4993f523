"""Build the report from the results of a run, and word its cautions.

A caution tells the reader what to know before trusting the results, beyond the study's notes.

The page is made for sharing. It holds no id, no single person's value and no path from the user's
machine, and it names the local tables that do.
"""

import base64
import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from slacc import __version__
from slacc._files import write_text
from slacc._utils import Floats
from slacc.checking import allowed_in, for_sharing, holding
from slacc.checks.sites import between_sites
from slacc.connectivity.edges import Layout
from slacc.evaluation.metrics import CHANGES
from slacc.exceptions import cause_of, listed
from slacc.harmonizing.harmonizer import Harmonizer, modelled_values
from slacc.inference.consensus import LEAST_PARTICIPANTS, STABLE_RULE
from slacc.inference.patterns import STABLE_TABLES, Tables, write_tables
from slacc.kinds import recommended, space_of
from slacc.model.column import Column
from slacc.model.design import needed_columns
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, MOST_SCANS, at_most
from slacc.model.state import Fitted
from slacc.options import EvaluationOptions
from slacc.output.folder import PAGE, WORKFLOW, Run
from slacc.output.matrices import Folder
from slacc.report import tables
from slacc.report.answer import Answer
from slacc.report.methods import Methods
from slacc.report.pattern_plots import Card, Reproduction, cards_of, found_by_term
from slacc.report.quality import BySite, Quality
from slacc.report.scorecard import departures, scorecard
from slacc.report.tables import METRICS, representation_name
from slacc.study.scan_table import NO_FILE, ScanTable
from slacc.study.study import Study

SYNTHETIC = "These data are synthetic. They show how the workflow runs, and nothing about brains."
_SMALL_SITE = 20  # A site with fewer participants is called small.
_CONFOUNDED = 0.25  # This is a share of a covariate's variance that lies between sites.
_PACKAGES = ("snakemake", "numpy", "scipy", "pandas", "scikit-learn", "nilearn", "neuroHarmonize")
# The text of any other setting is withheld, since it may hold a path or an id.
_SHARED_TEXT = re.compile(
    r"source|name|(connectivity|model|selection|consensus|output)\..*"
    r"|abide\.(pipeline|strategy|atlas|merge_sites\..*|extra_covariates)"
    r"|\w+\.(input|formula|remove|fit_on|missing|drop_regions|edge_order|orientation|\w+_column)"
    r"|(study|images)\.confound_(columns|strategy)"
)


@dataclass(frozen=True)
class Report:
    """The results of an evaluation, from which the page is written."""

    study: Study
    regions: pd.DataFrame  # the name, network and position of each region
    options: EvaluationOptions
    models: dict[str, Fitted]  # by representation
    tables: Tables  # those of the splits, and those of the stable patterns
    reproductions: list[Reproduction]  # one for each modelled space
    config: dict[str, Any]  # the workflow's, or a command's options, which have no `source`
    written: Sequence[Floats] = ()  # every scan's harmonized matrix, packed, if those are at hand

    @cached_property
    def cards(self) -> Sequence[Card]:
        """The stable patterns that the page shows."""
        return cards_of(self.tables, self.regions)

    def write(self, path: Path, name: str, shifts: Mapping[str, Any], run: Run) -> None:
        """Write the page of the study `name`, with the messages of the run's checks.

        `shifts` holds for each representation how far each matrix moved to be valid, or None.
        """
        included = self.study.included
        lead = recommended(list(self.models))
        model = self.models[lead].options
        valid = any(each is not None for each in shifts.values())
        fraction = self.options.test_fraction
        answer = Answer(self.tables["summary.tsv"], self.tables["differences.tsv"], lead, fraction)
        abide = self.config.get("source") == "abide" and self.config["abide"]
        synthetic = self.config.get("source") == "demo"
        own: dict[str, Any] = vars(self) | {"cards": self.cards}
        write_page(
            path,
            "report.html",
            run,
            name=name,
            **own,
            model=model,
            by_space={space_of(name): each for name, each in reversed(self.models.items())},
            abide=abide,
            scorecard=abide and scorecard(self.study, self.reproductions),
            departures=abide and departures(self.study, abide),
            settings_text=settings_text(shareable_settings(self.config)),
            methods=Methods(self.study, self.models, valid),
            synthetic=synthetic,
            resampled=len(set(included.participants[included.fitted])) >= LEAST_PARTICIPANTS,
            cautions=[
                *result_cautions(answer),
                *study_cautions(self.study.scan_table, model.formula, synthetic),
                *size_cautions(len(included.scans), Layout(len(self.regions)).n_edges, fraction),
                *fit_cautions(self.reproductions),
            ],
            answer=answer,
            site_figure=BySite.of_bars(answer.site_offsets),
            quality=self._quality(Harmonizer(self.models[lead], lead, valid=valid)),
            outputs=shifts,
            by_term=found_by_term(self.tables["stable_associations.tsv"]),
        )

    def write_beside(self, matrices: Folder, name: str, run: Run) -> None:
        """Write the page, the stable patterns and the largest changes into the matrices' folder."""
        tables = {name: self.tables[name] for name in (*STABLE_TABLES, CHANGES)}
        write_tables(tables, matrices.path, matrices.order)
        shift = np.array(matrices.moved) if matrices.harmonizer.valid else None
        report = replace(self, written=matrices.kept or [])
        report.write(matrices.path / PAGE, name, dict.fromkeys(self.models, shift), run)

    def _quality(self, harmonizer: Harmonizer) -> Quality:
        """Gather the scans before and after harmonization, or a part of a very large study."""
        scans = replace(self.study.sample(), covariates=self.study.included.whole)
        scans = scans.rows(chosen := at_most(scans, MOST_EVALUATED, True, self.options.seed))
        with holding():  # The findings were given when the matrices were written.
            after = np.array(self.written)[chosen] if self.written else harmonizer.entries(scans)
        stages = {"Before": scans, "After": replace(scans, edges=after)}
        space = self.study.space
        modelled = {k: replace(v, edges=modelled_values(v, space)) for k, v in stages.items()}
        return Quality(modelled, self.regions)


def write_page(path: Path, template: str, run: Run, study: Study, **context: Any) -> None:
    """Fill in a template with the cohort, the run's messages and the `context`, all escaped.

    The page's advice names the config's keys or the command's options, as suits the `run`. A page
    that is not for sharing is given the whole messages as `notes`, and withholds no small cell.
    """
    scan_table, included = study.scan_table, study.included
    messages = run.checks.messages
    workflow = run.command == WORKFLOW
    environment = Environment(
        loader=PackageLoader("slacc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "png": _png, "p_value": _p_value}
    warnings = for_sharing(each for each in messages if cause_of(each) != "excluded")
    if "excluded" in map(cause_of, messages):
        warnings.append(tables.exclusion_note(scan_table, workflow))
    html = environment.get_template(template).render(
        **context,
        warnings=warnings,
        allowed=list(dict.fromkeys(entry.partition("=")[0] for entry in allowed_in(messages))),
        workflow=workflow,
        study=study,
        n_scans=len(included.scans),
        n_participants=len(set(included.participants)),
        n_sites=len(set(included.sites)),
        sites=tables.by_site(scan_table),
        balance=tables.balance(included, 1 if "notes" in context else tables.FEWEST_SHARED),
        incomplete_scans=tables.incomplete_scans(scan_table)[["scans", "sites"]],
        stable_rule=STABLE_RULE,
        names=tables,
        versions={"slacc-connectome": __version__, "Python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    )
    write_text(html, path)


def settings_text(settings: dict[str, Any]) -> str:
    """Write the settings as YAML, as the page shows them and as they are saved."""
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def shareable_settings(settings: Any, key: str = "") -> Any:
    """Withhold the text of each setting that is not known to be free of paths and ids."""
    if isinstance(settings, dict):
        prefix = f"{key}." if key else ""
        return {
            name: shareable_settings(each, f"{prefix}{name}") for name, each in settings.items()
        }
    plain = not settings or isinstance(settings, int | float)
    return settings if plain or _SHARED_TEXT.fullmatch(key) else "(not shown)"


def study_cautions(scan_table: ScanTable, formula: str | None, synthetic: bool) -> Iterator[str]:
    """Yield the cautions about synthetic data, small sites, confounding and missing data."""
    if synthetic:
        yield SYNTHETIC
    included = scan_table.included
    if included.fit_on is not None:
        yield (
            f"The model was fitted to the {included.fitted.sum()} scans with {included.fit_on}, "
            "and is evaluated on those alone. The other scans were harmonized with it."
        )
        included = included.rows(included.fitted)
    sizes = included.scans.groupby("site")["participant"].nunique()
    if len(small := sizes[sizes < _SMALL_SITE]):
        yield (
            f"These sites have fewer than {_SMALL_SITE} participants, so their effects are "
            f"estimated imprecisely and only partly removed: {listed(small.index, 4)}."
        )
    used = needed_columns(formula)
    for column in Column.all_of(included.covariates if used is None else included.covariates[used]):
        share, _ = between_sites(column.matrix, included.sites[column.known])
        if share >= _CONFOUNDED:
            yield (
                f"The covariate {column.name!r} is confounded with site: {share:.0%} of its "
                "variance lies between sites. If its effect is kept, it counts as a site effect "
                "in the metrics."
            )
    if count := int((scan_table.scans["cause"] == NO_FILE).sum()):
        yield f"The number of scans left out because their files were unavailable is {count}."
    if count := int((scan_table.included.scans["missing"] != "").sum()):
        scans = "1 scan has" if count == 1 else f"{count} scans have"
        yield f"{scans} missing regions or edges, which stay missing. See the list under Details."


def size_cautions(scans: int, edges: int, test_fraction: float) -> Iterator[str]:
    """Yield the cautions about the subsamples on which a large study is evaluated."""
    evaluated = min(MOST_EVALUATED // edges, MOST_SCANS)
    compared = min(MOST_COMPARED // edges, MOST_SCANS)
    if scans * test_fraction > evaluated:
        yield f"The metrics use a subsample of about {evaluated:,} held-out scans."
    if scans * (1 - test_fraction) > compared:
        yield (
            f"The other methods were fitted to a subsample of about {compared:,} "
            "training scans. SLACC was fitted to all of them, which favours it."
        )


def result_cautions(answer: Answer) -> Iterator[str]:
    """Yield the cautions about a result that is worse than it should be."""
    if worse := answer.worsened:
        names = ", ".join(METRICS[metric] for metric in worse)
        yield f"The sites differ more than they did before harmonization: {names}."
    if worse := answer.compared("higher"):
        names = ", ".join(METRICS[metric] for metric in worse)
        yield f"More of the site effect is left than ComBat leaves: {names}."
    if (outside := answer.worst(answer.lead, "out_of_range")) > 0:
        yield f"Up to {outside:.0f} held-out values in a split lie outside the range of their kind."
    for term, kept in answer.weakened.items():
        yield (
            f"The effect of {term} fell to {kept.value:.0%} of the raw data's "
            f"(95% CI {kept.low:.0%} to {kept.high:.0%})."
        )


def fit_cautions(reproductions: list[Reproduction]) -> Iterator[str]:
    """Yield the cautions about fits to candidates and splits that did not converge."""
    for found in reproductions:
        if fits := ", ".join(found.unconverged):
            name = representation_name(found.space)
            yield f"{name}: the fit did not converge for {fits}. Raise max_iter."


def _number(value: float, style: str = ".2f") -> str:
    return format(value, style) if np.isfinite(value) else "n/a"


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {_number(value, '.3f')}"


def _png(content: bytes) -> str:
    """Embed a picture in the page, as a data URL."""
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
