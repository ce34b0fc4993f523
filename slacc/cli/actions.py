"""What `fit`, `apply` and `add-sites` do."""

import sys
from pathlib import Path

from slacc.cli.overwriting import is_listing, is_model, protect
from slacc.cli.reading import (
    files_read,
    roster_for_fit,
    roster_for_model,
    study_for_fit,
    study_for_model,
)
from slacc.errors import InputError, collecting
from slacc.harmonizing.fitting import fit_study, model_arguments
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.output import LISTING, file_names, write_harmonized
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import load
from slacc.model.inputs import locate_sites
from slacc.study.options import ReadingOptions
from slacc.study.packed import diagonals


def fit(table: Path, out: Path, fitting: FitOptions, reading: ReadingOptions) -> None:
    roster = roster_for_fit(table, reading, fitting.formula)
    protect([out], files_read(table, reading, roster), replaceable=is_model(out))
    study = study_for_fit(roster, reading, fitting.formula)
    model = fit_study(study, fitting, _say)
    model.save(out)
    _say(
        f"Wrote {out}: {model.n_patterns} patterns of {len(study.regions.kept)} regions, from "
        f"{len(study.packed)} subjects at {len(model.sites_)} sites ({study.kind}). "
        f"Effects kept: {', '.join(model.covariate_names_) or 'none'}."
    )


def apply(path: Path, table: Path, out: Path, valid: bool, reading: ReadingOptions) -> None:
    model = load(path)
    provenance = Provenance.of(model).for_files(reading.stated_kind)
    roster = roster_for_model(table, reading, model)
    with collecting(roster.problems):
        locate_sites(roster.sites[roster.sites != ""], model.sites_)
    outputs = [out / name for name in [LISTING, *file_names(roster)]]
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and --out must be a folder.")
    inputs = [path, *files_read(table, reading, roster)]
    protect(outputs, inputs, replaceable=is_listing(out / LISTING))
    study = study_for_model(roster, reading, model, provenance)
    edges, included = model_arguments(study, provenance, model)["X"], study.roster.included
    moved = write_harmonized(
        model, provenance, edges, diagonals(study.packed), included, out, valid=valid, verbose=True
    )
    _say(f"Wrote {len(edges)} harmonized matrices, listed in {out / LISTING}.")
    if valid:
        _say(f"Making them valid moved correlations by {moved.mean():.4f} (root mean square).")


def add_sites(path: Path, table: Path, out: Path, reading: ReadingOptions) -> None:
    model = load(path)
    provenance = Provenance.of(model).for_files(reading.stated_kind)
    roster = roster_for_model(table, reading, model)
    protect([out], [path, *files_read(table, reading, roster)], replaceable=is_model(out))
    study = study_for_model(roster, reading, model, provenance)
    extended = model.add_sites(**model_arguments(study, provenance, model))
    extended.save(out)
    _say(f"Wrote {out}, which also knows {', '.join(extended.sites_[len(model.sites_) :])}.")


def _say(text: str) -> None:
    print(text, file=sys.stderr)
