"""Hold a study that has been read, and record in a model how that was done.

The record is the model's `Provenance`, by which new files are read as its training files were.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc._utils import Flags, Floats
from slacc.checking import flag, flag_all
from slacc.checks import kinds
from slacc.checks.scans import ScanSummaries
from slacc.connectivity.edges import packing
from slacc.exceptions import InputError, listed, naming
from slacc.formats.record import counting, is_harmonized
from slacc.formats.tables import categories, find_column, one_spelling
from slacc.harmonizing.harmonizer import Harmonizer, modelled_values, ready_for
from slacc.kinds import (
    AS_GIVEN,
    FISHER_Z,
    LOG_OFFSET,
    MEASURE_OF,
    OWN_REPRESENTATION,
    REPRESENTATIONS,
)
from slacc.model.design import variables
from slacc.model.inputs import Sample, as_text
from slacc.model.state import Fitted
from slacc.options import NOT_CORRELATIONS, ReadingOptions
from slacc.study.regions import RegionSet
from slacc.study.scan_table import ScanTable
from slacc.study.scans import in_kind
from slacc.study.spaces import same_template

Recipe = Mapping[str, Any]  # reading options as JSON values; empty if they are not known

_KEPT = ("variable", "edge_order", "orientation", "na_values", "symmetrize")
_CONFOUNDS = ("confound_columns", "confound_strategy")
_FILTER = ("high_pass", "low_pass")


@dataclass(eq=False, repr=False)
class Study:
    r"""The matrices, sites and covariates of a study, as `read_study` returns them.

    Every attribute with a row for each scan is in the order of the subjects table, and then of the
    sessions and runs. Excluded scans have no row. To harmonize a study with a saved model, pass the
    whole object to `SLACC.harmonize`.

    Attributes
    ----------
    connectomes : ndarray of shape (n_scans, n_regions, n_regions)
        The matrices, which are built when they are first used. Time series and images give
        Pearson correlations. Saved matrices keep their kind of value, and Fisher z has a
        diagonal of zero. With ``missing="keep"``, missing edges and regions are NaN.
    subjects : ndarray of str, of shape (n_scans,)
        The participant's id for each scan. It is repeated if a participant has several scans.
    sites : ndarray of str, of shape (n_scans,)
        The site of each scan.
    covariates : DataFrame of shape (n_scans, n_covariates)
        The covariates, with NaN for a missing value. The index is the participant's id, or a
        name such as "01_ses-2_run-1" if any participant has several scans.
    regions : list of str, of length n_regions
        The regions' names. If the files have no names, the regions are numbered from "1".
    kind : str
        The kind of value in the files, as the option `input` names it.
    excluded : dict of str to str
        The reason for each scan that was left out, by the scan's name.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from slacc import read_study
    >>> with tempfile.TemporaryDirectory() as name:
    ...     _ = Path(name, "01.csv").write_text("a,b,c\n1,0.5,0.2\n0.5,1,0.3\n0.2,0.3,1")
    ...     _ = Path(name, "subjects.csv").write_text("subject,site,path\n01,A,01.csv")
    ...     study = read_study(Path(name, "subjects.csv"))
    >>> study.kind, study.regions
    ('correlation', ['a', 'b', 'c'])
    >>> study.connectomes[0, 0].tolist()
    [1.0, 0.5, 0.2]
    """

    scan_table: ScanTable  # It has every scan, including those that are left out.
    kind: str
    region_set: RegionSet
    # The included scans' lower triangles with their diagonals. They hold correlations, also for
    # Fisher z files, unless the kind is in `NOT_CORRELATIONS`.
    packed: Floats
    recipe: Recipe = field(default_factory=dict)  # The reading options that shaped the values.

    def __post_init__(self) -> None:
        self.included = self.scan_table.included  # The table of the scans that have a matrix.
        self.subjects: NDArray[np.str_] = self.included.participants
        self.sites: NDArray[np.str_] = self.included.sites
        self.covariates = self.included.covariates.where(self.included.covariates.notna())
        self.regions = list(self.region_set.kept)
        self.excluded = self.scan_table.reasons

    @cached_property
    def connectomes(self) -> Floats:
        """The matrices, of shape (n_scans, n_regions, n_regions), in the files' kind of value."""
        size = len(self.regions)
        matrices = np.empty((len(self.packed), size, size))
        for row, triangle in enumerate(self.packed):
            matrices[row] = in_kind(packing(size).matrices(triangle), self.kind)
        return matrices

    @property
    def space(self) -> str:
        """The space in which the study is checked and tested: Fisher z, or its kind's own."""
        return OWN_REPRESENTATION.get(self.kind, FISHER_Z)

    def sample(self, values: Floats | None = None) -> Sample:
        """Label the packed matrices, or other `values` of the same scans."""
        values = self.packed if values is None else values
        return Sample(values, self.sites, self.covariates, subjects=self.subjects)

    def sample_to_fit(self, values: Floats | None = None) -> Sample:
        """Return the part of `sample` that a model may be fitted to."""
        return self.sample(values).rows(self.included.fitted)

    def learning_from(self, learnable: Flags) -> "Study":
        """Set aside from any fit the included scans that this mask leaves out."""
        aside = dict.fromkeys(self.included.scans.index[~learnable], "yes")
        return replace(self, scan_table=self.scan_table.noting(unfitted=aside))

    def assessed(self, summaries: ScanSummaries | None = None) -> "Study":
        """Record each included scan's quality in the scan table, unless that has been done."""
        if any(self.scan_table.scans["mean_connectivity"]):
            return self
        summaries = summaries or ScanSummaries.of(self.sample(self.modelled(self.space)).inputs())
        return replace(self, scan_table=self.scan_table.noting(**summaries.table().to_dict()))

    def modelled(self, space: str, log_offset: float = LOG_OFFSET) -> Floats:
        """Compute the values, (n_scans, n_edges), that the patterns describe in a space."""
        return modelled_values(self.sample(), space, log_offset)

    def _harmonized_by(self, fitted: Fitted, valid_correlation: bool) -> Floats:
        """Harmonize `connectomes`, with any changes that the user has made to the attributes."""
        provenance = Provenance.of(fitted).for_files(self.kind)
        warn_of_departures(provenance.recipe, self.recipe)
        # Only a study that was read with missing="keep" holds NaN.
        fitted = fitted.for_files(keep_missing=bool(np.isnan(self.packed).any()))
        keep_missing = fitted.options.missing == "keep"
        packed = _in_model_regions(self, provenance.regions, keep_missing)
        scans = _in_model_spelling(self.sample(packed), fitted)
        harmonizer = provenance.harmonizer(fitted, valid_correlation)
        if fitted.options.unknown_sites == "learn":
            harmonizer = replace(harmonizer, fitted=ready_for(fitted, harmonizer.inputs(scans)))
        harmonizer.check(scans)
        return np.array([in_kind(matrix, self.kind) for matrix, _ in harmonizer.matrices(scans)])

    def __repr__(self) -> str:
        repeated = len(set(self.subjects)) < len(self.subjects)
        scans = f" ({len(self.subjects)} scans)" if repeated else ""
        return (
            f"<Study of {len(set(self.subjects))} subjects{scans} at {len(set(self.sites))} sites, "
            f"with {len(self.regions)} regions ({self.kind}); {len(self.excluded)} excluded>"
        )


def warn_of_kind(study: Study, only_tested: bool = False) -> None:
    """Check that the matrices look like the kind that they were read as."""
    if study.kind in ("timeseries", "image") or not len(study.packed):
        return  # their correlations were computed here
    sites = study.sites
    rows = kinds.scans_to_look_at(sites)
    matrices = packing(len(study.regions)).matrices(study.packed[rows])
    measure = OWN_REPRESENTATION.get(study.kind, "correlation")
    flag_all(kinds.of_matrices(matrices, sites[rows], measure, only_tested))


def _in_model_regions(study: Study, regions: RegionSet, keep_missing: bool) -> Floats:
    """Return lower triangles as `packed` holds them, with the model's regions in order."""
    names = study.regions if study.region_set.named or study.region_set.dropped else None
    if names is not None and not study.region_set.named and not regions.named:
        regions = replace(regions, named=True)  # Both number the files' columns.
    with naming("The study"):
        places = regions.places(names, len(study.regions))
        absent = places < 0
        if absent.any() and not keep_missing:
            raise InputError(
                f"The model's region {listed(np.array(regions.kept)[absent])} is missing. To go "
                "on without it, set the model's missing to 'keep'."
            )
    layout = packing(len(places))
    packed = np.empty((len(study.connectomes), layout.n_edges))
    for row, matrix in enumerate(study.connectomes):
        matrix = matrix[np.ix_(places, places)]
        if study.kind == FISHER_Z:
            matrix = np.tanh(matrix)
        if study.kind not in NOT_CORRELATIONS:
            np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), np.nan, 1))
        matrix[absent] = matrix[:, absent] = np.nan
        packed[row] = layout.edges(matrix)
    return packed


def _in_model_spelling(scans: Sample, fitted: Fitted) -> Sample:
    """Spell the sites, the columns and their categories as the model knows them."""
    design = fitted.design
    table = scans.covariates.copy()
    for name in variables(design.terms):
        if (column := find_column(table, name)) is not None:
            table = table.rename(columns={column: name})
            if name in design.categories():
                text = pd.Series(as_text(table[name].fillna("")), table.index, object, name)
                table[name] = categories(text, design.categories()[name])
    sites = one_spelling(pd.Series(as_text(scans.sites), name="site"), fitted.sites.tolist())
    subjects = np.asarray(scans.subjects)  # The user may have put a list in its place.
    return Sample(scans.edges, sites.to_numpy(str), table, subjects=subjects)


@dataclass(frozen=True)
class Provenance:
    """How a model's training files were read and transformed.

    Attributes
    ----------
    kind : str or None
        The kind of value in the files. It may be None for a model that was fitted in Python.
    representation : str or None
        How the values were transformed for the model, or None if that is not known.
    log_offset : float
        The offset that the matrix logarithm used.
    regions : RegionSet
        The model's regions.
    recipe : dict
        The reading options that shaped the values.
    """

    kind: str | None
    representation: str | None
    log_offset: float
    regions: RegionSet
    recipe: Recipe = field(default_factory=dict)

    def recorded_in(self, fitted: Fitted) -> Fitted:
        """Return the model with this provenance in its notes."""
        reading = {"log_offset": self.log_offset, "regions": asdict(self.regions)}
        return fitted.with_notes(
            input_kind=self.kind,
            representation=self.representation,
            regions=self.regions.kept,
            reading=reading | {"recipe": dict(self.recipe)},
        )

    def harmonizer(self, fitted: Fitted, valid: bool = False) -> Harmonizer:
        """Build the object that applies the model to matrices that were read in this way."""
        return Harmonizer(fitted, str(self.representation), self.log_offset, valid)

    @classmethod
    def of(cls, fitted: Fitted) -> "Provenance":
        """Read a model's notes. One that was fitted in Python knows only its number of regions."""
        notes = fitted.notes
        numbers = counting(len(fitted.parameters.patterns), 1)
        unrecorded = asdict(RegionSet(notes.regions or numbers, [], bool(notes.regions)))
        reading: dict[str, Any] = notes.reading or {"log_offset": LOG_OFFSET, "regions": unrecorded}
        try:
            regions = RegionSet(**reading["regions"])
            log_offset = float(reading["log_offset"])
            recipe = dict(reading.get("recipe", {}))
            if len(regions.kept) != len(numbers):
                raise ValueError("they do not fit its patterns")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The model's notes on its files are damaged ({error}).") from None
        own = next((name for name, each in MEASURE_OF.items() if each == fitted.measure.name), None)
        kind = notes.input_kind or (own if own in NOT_CORRELATIONS else None)
        representation = notes.representation or own
        return cls(kind, representation, log_offset, regions, recipe)

    def for_files(self, stated_kind: str | None) -> "Provenance":
        """Return the provenance for new files, or refuse a kind that the model cannot take.

        The files are of the same kind as the training files, unless `stated_kind` says otherwise.
        """
        kind = stated_kind or self.kind
        if kind is None and self.representation is None:
            raise InputError(
                "This model was fitted in Python, so give --input: symmetric models the files' "
                "values as they are, and time series or correlations are modelled as Fisher z."
            )
        representation = self.representation or (AS_GIVEN if kind in NOT_CORRELATIONS else FISHER_Z)
        if (kind in NOT_CORRELATIONS) == (representation in REPRESENTATIONS):
            own = self.kind or "correlation"
            raise InputError(f"The model was fitted to {own} files, and cannot take {kind} ones.")
        if representation in NOT_CORRELATIONS:
            kind = representation  # so that the files are checked against its range
        return replace(self, kind=kind, representation=representation)


def recipe_of(options: ReadingOptions, scan_table: ScanTable) -> Recipe:
    """Collect the reading options that shaped a study's values."""
    recipe = {name: getattr(options, name) for name in _KEPT}
    recipe |= {"input": options.stated_kind, "na_values": [*options.na_values]}
    if options.stated_kind == "image":
        from slacc.study.images import image_recipe  # SciPy is slow to import

        recipe |= image_recipe(options, scan_table.included.scans)
    if any(is_harmonized(Path(path)) for path in scan_table.files[:1]):
        recipe["harmonized"] = True
    return recipe


def following(options: ReadingOptions, recipe: Recipe) -> ReadingOptions:
    """Fill in the options that were not given from a model's recipe, and check those of images.

    For files of another kind than the model's, only the missing-value codes are taken.
    """
    names = ["na_values"]
    if options.stated_kind in (None, recipe.get("input")):
        names = [*_KEPT, *_FILTER]
        if not (options.confound_columns or options.confound_strategy):
            names += _CONFOUNDS
    taken = {name: recipe.get(name) for name in names if not getattr(options, name)}
    options = replace(options, **{name: value for name, value in taken.items() if value})
    if options.stated_kind == recipe.get("input") == "image":
        if not (options.confound_columns or options.confound_strategy):
            options = replace(options, confound_strategy="none")  # as the model's images had
        from slacc.study.images import image_recipe  # SciPy is slow to import

        warn_of_departures(recipe, {**recipe, **image_recipe(options)})  # before hours of reading
    return options


def warn_of_departures(model: Recipe, now: Recipe) -> None:
    """Stop if new files were processed differently from the model's training files.

    The model cannot remove a difference that comes from other confounds or another atlas.
    """
    if now.get("harmonized") and not model.get("harmonized"):
        flag(
            "processing",
            "These matrices are harmonized already, so the model would take each site's effect "
            "out a second time. Give the table of the raw files.",
        )
    if model.get("input") == "image" and _cleaning(model) != _cleaning(now):
        flag(
            "processing",
            f"The model's images had {_cleaning(model)}, and these have {_cleaning(now)}, so their "
            "values are not comparable. Give images, which the commands then clean as the model's.",
        )
    if model.get("atlas") and now.get("atlas") not in (None, model["atlas"]):
        flag("processing", "The atlas is not the one that the model was fitted with. Give that.")
    if model.get("space") and not same_template(model["space"], now.get("space", "")):
        flag(
            "processing",
            f"The model's images were in the space {model['space']!r}, and these are in "
            f"{now['space']!r}. Give images in the model's template.",
        )
    if model.get("variable") and str(now["variable"]).casefold() != model["variable"].casefold():
        flag(
            "processing",
            f"The model was fitted to the variable {model['variable']!r}, which is not read here. "
            "Leave out --variable.",
        )


def _cleaning(recipe: Recipe) -> str:
    """Describe the confounds that a recipe regresses out, and its filter."""
    columns, strategy = (recipe.get(name) for name in _CONFOUNDS)
    parts = [] if strategy in (None, "none") else [f"the confounds of the strategy {strategy!r}"]
    if columns:
        parts.append(f"the confounds {listed(columns, 100)}")
    filters = [
        f" and a {name.replace('_', '-')} filter at {recipe[name]:g} Hz"
        for name in _FILTER
        if recipe.get(name)
    ]
    return f"{' and '.join(parts) or 'no confounds'} regressed out{''.join(filters)}"
