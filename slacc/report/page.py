"""Fill in the report's template. Everything that it shows is escaped."""

import base64
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from slacc import __version__
from slacc.report import names
from slacc.report.cautions import fit_cautions, study_cautions
from slacc.report.reproduction import PAPER, PAPER_PATTERNS, Findings
from slacc.study.roster import Roster

_PACKAGES = ("snakemake", "numpy", "scipy", "pandas", "scikit-learn", "nilearn", "neuroHarmonize")


def render(
    settings: dict[str, Any],
    formula: str | None,
    kind: str,
    roster: Roster,
    regions: pd.DataFrame,
    n_held_out: int,
    findings: list[Findings],
) -> str:
    environment = Environment(
        loader=PackageLoader("slacc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "png": _png}
    synthetic, subjects = settings["source"] == "demo", roster.subjects
    cautions = [*study_cautions(roster, formula, synthetic)]
    cautions += [caution for found in findings for caution in fit_cautions(found)]
    # The details after the first colon, or after "in region", differ from subject to subject.
    reasons = subjects["reason"][subjects["reason"] != ""].str.replace(r":.*", "", regex=True)
    return environment.get_template("report.html").render(
        settings=settings,
        settings_text=settings_text(settings),
        formula=formula,
        covariates=list(roster.covariates),
        kind=kind,
        synthetic=synthetic,
        cautions=cautions,
        n_listed=len(subjects),
        n_included=len(roster.included.subjects),
        n_held_out=n_held_out,
        sites=(subjects["reason"] == "").groupby(subjects["site"]).agg(["size", "sum"]),
        n_sites=len(set(roster.included.sites)),
        exclusions=reasons.str.replace(r" in region .*", " in a region", regex=True).value_counts(),
        regions=regions,
        findings=findings,
        names=names,
        paper=PAPER,
        paper_patterns=PAPER_PATTERNS,
        versions={"slacc-connectome": __version__, "Python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    )


def settings_text(settings: dict[str, Any]) -> str:
    """The resolved config, as the page shows it and as it is saved."""
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def _number(value: float, style: str = ".2f") -> str:
    return format(value, style) if np.isfinite(value) else "n/a"


def _png(content: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
