"""Fill in the report's template. Everything that it shows is escaped."""

import base64
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from slacc import __version__
from slacc.connectivity.edges import Layout
from slacc.kinds import recommended
from slacc.report import cautions, cohort, names
from slacc.report.answer import Answer
from slacc.report.reproduction import PAPER, PAPER_PATTERNS, Reproduction
from slacc.report.stable import Card, found_by_term
from slacc.study.scan_table import Roster

_PACKAGES = ("snakemake", "numpy", "scipy", "pandas", "scikit-learn", "nilearn", "neuroHarmonize")


@dataclass(frozen=True)
class Output:
    """One representation's matrices."""

    folder: str  # as the reader is to find it
    converged: bool
    validity_shift: pd.Series | None


@dataclass(frozen=True)
class Contents:
    settings: dict[str, Any]  # laid out as the workflow's config
    formula: str | None
    kind: str
    roster: Roster
    regions: pd.DataFrame
    warnings: list[str]
    outputs: Mapping[str, Output]
    summary: pd.DataFrame
    differences: pd.DataFrame
    cards: list[Card]
    stable_associations: pd.DataFrame
    reproductions: list[Reproduction]
    workflow: bool  # whether its other tables lie beside the page


def render(contents: Contents) -> str:
    environment = Environment(
        loader=PackageLoader("slacc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "png": _png, "p_value": _p_value}
    roster, included = contents.roster, contents.roster.included
    answer = Answer.of(contents.summary, contents.differences, recommended(list(contents.outputs)))
    return environment.get_template("report.html").render(
        **vars(contents),
        answer=answer,
        cautions=_cautions(contents, answer),
        by_term=found_by_term(contents.stable_associations),
        settings_text=settings_text(contents.settings),
        covariates=list(roster.covariates),
        synthetic=contents.settings["source"] == "demo",
        n_scans=len(included.subjects),
        n_people=len(set(included.people)),
        n_sites=len(set(included.sites)),
        sites=cohort.by_site(roster),
        balance=cohort.balance(included),
        lacking=cohort.lacking(roster),
        names=names,
        paper=PAPER,
        paper_patterns=PAPER_PATTERNS,
        versions={"slacc-connectome": __version__, "Python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    )


def settings_text(settings: dict[str, Any]) -> str:
    """The resolved config, as the page shows it and as it is saved."""
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def _cautions(contents: Contents, answer: Answer) -> list[str]:
    settings, roster = contents.settings, contents.roster
    size = len(roster.included.subjects), Layout(len(contents.regions)).n_edges
    unconverged = [name for name, output in contents.outputs.items() if not output.converged]
    return [
        *cautions.result_cautions(answer),
        *cautions.study_cautions(roster, contents.formula, settings["source"] == "demo"),
        *cautions.size_cautions(*size, settings["evaluation"]["test_fraction"]),
        *cautions.fit_cautions(contents.reproductions, unconverged),
    ]


def _number(value: float, style: str = ".2f") -> str:
    return format(value, style) if np.isfinite(value) else "n/a"


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {_number(value, '.3f')}"


def _png(content: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
