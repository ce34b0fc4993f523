"""What `fit`, `apply` and `add-sites` do."""

import sys
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from slacc.connectivity.conventions import AS_GIVEN, LOG_OFFSET, is_centered
from slacc.errors import InputError, collecting, raise_together
from slacc.harmonizing.edges import represent
from slacc.harmonizing.output import LISTING, SIGNATURE, file_names, write_harmonized
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import SLACC, load
from slacc.model.formula.design import needed_columns, variables
from slacc.model.inputs import locate_sites
from slacc.model.internals import design_of
from slacc.model.selection import compare_n_patterns, edge_warning
from slacc.study.checks import check_fittable
from slacc.study.packed import PackedStudy, diagonals
from slacc.study.reading import Rules, assemble
from slacc.study.roster import Roster
from slacc.study.scans import Scan, guess_kind, read_scan
from slacc.study.table import TableLayout, read_roster

_DEFAULT_PATTERNS, _FOLDS = 20, 5


@dataclass(frozen=True)
class Files:
    """A subjects table, and how to read the files that it lists."""

    table: Path
    layout: TableLayout
    kind: str | None
    skip_incomplete: bool
    atlas: Path | None
    confound_columns: Sequence[str]

    def study(self, roster: Roster, kind: str, rules: Rules) -> PackedStudy:
        rules = replace(rules, skip_incomplete=self.skip_incomplete)
        study = assemble(roster, self._reader(roster, kind), rules, verbose=True)
        if self.skip_incomplete:
            for subject, reason in study.roster.subjects["reason"].items():
                if reason:
                    warnings.warn(f"Subject {subject!r} is left out: {reason}.", stacklevel=1)
        return study

    def paths(self, roster: Roster) -> list[Path]:
        listed = [*roster.subjects["path"], *roster.subjects["confounds"], self.table, self.atlas]
        return [Path(path) for path in listed if path]

    def stated_kind(self) -> str | None:
        return str(self.kind) if self.kind else "image" if self.atlas else None

    def _reader(self, roster: Roster, kind: str) -> Callable[[str], Scan]:
        paths, confounds = roster.subjects["path"], roster.subjects["confounds"]
        if kind != "image":
            return lambda subject: read_scan(Path(paths[subject]), kind)
        if self.atlas is None:
            raise InputError("Images need --atlas. For files of another kind, give --input.")
        from slacc.study.images import read_atlas, read_image_scan  # nilearn is slow to import

        atlas = read_atlas(self.atlas)
        return lambda subject: read_image_scan(
            Path(paths[subject]), atlas, confounds[subject], self.confound_columns
        )


def fit(
    model: SLACC,
    files: Files,
    out: Path,
    patterns: str | None,
    criterion: str,
    representation: str,
    drop_regions: list[str],
) -> None:
    candidates = _candidates(patterns)
    roster = read_roster(files.table, files.layout, needed_columns(model.formula)).sorted()
    _protect([out], files.paths(roster), replaceable=_is_model(out))
    kind = files.stated_kind() or guess_kind([Path(p) for p in roster.subjects["path"] if p])
    study = files.study(roster, kind, Rules(drop_regions))
    check_fittable(study.roster, model.formula)
    representation = AS_GIVEN if kind == "symmetric" else representation
    provenance = Provenance(kind, representation, LOG_OFFSET, study.regions)
    data = _arguments(study, provenance, model)

    n_regions = len(study.regions.kept)
    candidates = candidates or [min(_DEFAULT_PATTERNS, n_regions // 2)]
    if candidates[-1] >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {candidates[-1]}.")
    model.set_params(n_patterns=candidates[0], center=is_centered(representation), verbose=True)
    if len(candidates) > 1:
        folds = _FOLDS if criterion == "cv" else None
        table = compare_n_patterns(model, candidates=candidates, folds=folds, **data)
        _say(table.to_string())
        model.set_params(n_patterns=int(table[criterion].idxmin()))
        if warning := edge_warning(model.n_patterns, candidates):
            warnings.warn(warning, stacklevel=1)
    model.fit(**data).set_params(verbose=False)
    provenance.record_in(model)
    model.save(out)
    _say(
        f"Wrote {out}: {model.n_patterns} patterns of {n_regions} regions, from {len(data['X'])} "
        f"subjects at {len(model.sites_)} sites ({kind}). "
        f"Effects kept: {', '.join(model.covariate_names_) or 'none'}."
    )


def apply(path: Path, files: Files, out: Path, valid: bool) -> None:
    model = load(path)
    roster, provenance = _roster_for(model, files)
    with collecting(roster.problems):
        locate_sites(roster.sites[roster.sites != ""], model.sites_)
    outputs = [out / name for name in [LISTING, *file_names(roster)]]
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and --out must be a folder.")
    _protect(outputs, [path, *files.paths(roster)], replaceable=_is_listing(out / LISTING))
    study = _study_for(model, files, roster, provenance)
    edges, included = _arguments(study, provenance, model)["X"], study.roster.included
    moved = write_harmonized(
        model, provenance, edges, diagonals(study.packed), included, out, valid=valid, verbose=True
    )
    _say(f"Wrote {len(edges)} harmonized matrices, listed in {out / LISTING}.")
    if valid:
        _say(f"Making them valid moved correlations by {moved.mean():.4f} (root mean square).")


def add_sites(path: Path, files: Files, out: Path) -> None:
    model = load(path)
    roster, provenance = _roster_for(model, files)
    _protect([out], [path, *files.paths(roster)], replaceable=_is_model(out))
    study = _study_for(model, files, roster, provenance)
    extended = model.add_sites(**_arguments(study, provenance, model))
    extended.save(out)
    _say(f"Wrote {out}, which also knows {', '.join(extended.sites_[len(model.sites_) :])}.")


def _candidates(patterns: str | None) -> list[int]:
    parts = [] if patterns is None else [part.strip() for part in patterns.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise InputError(f"--patterns must be like 20 or 10,20,40, got {patterns!r}.")
    return sorted({int(part) for part in parts})


def _roster_for(model: SLACC, files: Files) -> tuple[Roster, Provenance]:
    """The subjects, with labels spelled as the model knows them, and how to read their files."""
    known = Provenance.of(model)
    kind = files.stated_kind() or known.kind
    if kind is None:
        raise InputError(
            "This model was fitted in Python, so give --input: symmetric models the files' values "
            "as they are, and any other kind as Fisher z."
        )
    representation = known.representation or (AS_GIVEN if kind == "symmetric" else "fisher-z")
    if (kind == "symmetric") != (representation == AS_GIVEN):
        raise InputError(
            f"The model was fitted to {known.kind} files, and cannot take {kind} ones."
        )
    design, sites = design_of(model), model.sites_.tolist()
    roster = read_roster(
        files.table, files.layout, variables(design.terms), sites, design.categories()
    )
    return roster, replace(known, kind=kind, representation=representation)


def _study_for(model: SLACC, files: Files, roster: Roster, provenance: Provenance) -> PackedStudy:
    study = files.study(roster, str(provenance.kind), Rules(regions=provenance.regions))
    problems, covariates = list(study.roster.problems), study.roster.included.covariates
    if set(variables(design_of(model).terms)) <= set(covariates):
        with collecting(problems):
            design_of(model).matrix(covariates)
    raise_together(problems)
    return study


def _arguments(study: PackedStudy, provenance: Provenance, model: SLACC) -> dict[str, Any]:
    roster, representation = study.roster.included, str(provenance.representation)
    subjects = roster.subjects.index.tolist()
    edges = represent(
        study.packed, subjects, representation, provenance.log_offset, model.include_diagonal
    )
    return {"X": edges, "sites": roster.sites, "covariates": roster.covariates}


def _protect(outputs: Iterable[Path], inputs: Iterable[Path], replaceable: bool) -> None:
    """An input is never overwritten, and another file only if an earlier run wrote it."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    read = {identity(path) for path in inputs if path.exists()}
    for path in filter(Path.exists, outputs):
        if identity(path) in read:
            raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        if not replaceable:
            raise InputError(f"{path} exists, and slacc did not write it. Choose another --out.")


def _is_model(path: Path) -> bool:
    if not path.is_file() or not zipfile.is_zipfile(path):
        return path.is_file() and path.stat().st_size == 0
    with zipfile.ZipFile(path) as archive:
        return "model.patterns.npy" in archive.namelist()


def _is_listing(path: Path) -> bool:
    return path.is_file() and SIGNATURE.encode() in path.read_bytes().partition(b"\n")[0]


def _say(text: str) -> None:
    print(text, file=sys.stderr)
