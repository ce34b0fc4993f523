"""Fit norms to a study's controls, and compare a study's scans with them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from slacc._storage import write_rows
from slacc.analysis.harmonize import check
from slacc.checking import Checks
from slacc.formats.tables import write_tsv
from slacc.inference.contrasts import ALPHA
from slacc.kinds import AS_GIVEN, LOG_OFFSET, MEASURE_OF, OWN_REPRESENTATION, SPECTRAL
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.norms.estimator import Norms, extended, learn
from slacc.norms.reference import Deviations
from slacc.options import NormsOptions
from slacc.output.folder import PAGE, OutputFolder
from slacc.report.deviations import Pictures
from slacc.report.page import write_page
from slacc.study.regions import RegionSet
from slacc.study.study import Provenance, Study

TABLES = ("scans.tsv", "regions.tsv", "networks.tsv", "patterns.tsv", "group.tsv")
EDGES = "edge_z.npy"
FILES = (*TABLES, EDGES, PAGE)
_ENDS = ["network_1", "network_2"]


def fit_norms(study: Study, regions: pd.DataFrame, options: NormsOptions, checks: Checks) -> Norms:
    """Check a study of controls, and fit norms to it."""
    checked = check(study, ModelOptions(1, formula=options.formula, missing="keep"))
    checks.settle()
    representation = OWN_REPRESENTATION.get(study.kind, SPECTRAL)
    files = Provenance(study.kind, representation, LOG_OFFSET, study.region_set, study.recipe)
    norms = Norms(options.formula, n_patterns=options.patterns)
    controls = checked.study.sample_to_fit(checked.values)
    return learn(norms, controls, MEASURE_OF.get(representation, AS_GIVEN), regions, files)


def provenance_of(norms: Norms) -> Provenance:
    """Say how to read files for these norms. Those from Python know only their kind of value."""
    name = next((k for k, measure in MEASURE_OF.items() if measure == norms.measure_), AS_GIVEN)
    kind = next((kind for kind, own in OWN_REPRESENTATION.items() if own == name), "correlation")
    numbered = RegionSet(norms.regions_.index.tolist(), [], False)
    return norms.provenance_ or Provenance(kind, name, LOG_OFFSET, numbered)


def add_controls(norms: Norms, study: Study) -> Norms:
    """Return norms that also know the sites of a study of controls."""
    return extended(norms, study.sample(study.modelled(study.space)))


def deviations(norms: Norms, study: Study, regions: pd.DataFrame) -> "Assessment":
    """Compare each scan of a study with the norms."""
    scans = study.sample(study.modelled(study.space))
    return Assessment(norms, study, regions, scans, norms.reference_.deviations(scans))


@dataclass(frozen=True)
class Assessment:
    """The deviations of a study's scans, which can write their tables and their page."""

    norms: Norms
    study: Study
    regions: pd.DataFrame
    scans: Sample
    found: Deviations

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables under their file names. Each is indexed by the scan's row, but `group.tsv`."""
        found, names = self.found, self.regions["name"].to_numpy(object)
        ids = self.study.included.table()[["subject", *self.study.included.entities, "site"]]

        def of_each(labels: pd.DataFrame, **values: np.ndarray) -> pd.DataFrame:
            rows = ids.rename_axis("row").reset_index().merge(labels, how="cross").set_index("row")
            return rows.assign(**{name: each.ravel() for name, each in values.items()})

        unusual = found.region_p_fwe < ALPHA
        is_tied = found.region_partners[..., 0] >= 0
        how = np.full(unusual.shape, "", object)
        for scan, region in np.argwhere(unusual):
            tied = found.region_partners[scan, region]
            partners = ", ".join(names[tied[tied >= 0]])
            how[scan, region] = f"tied to {partners}" if partners else "cut off"
        regions = self.regions.rename_axis("region").reset_index()[["region", "name"]]
        pairs = pd.DataFrame([("all", "all"), *self.norms.network_pairs_], columns=_ENDS)
        patterns = pd.DataFrame({"pattern": [f"S{k + 1}" for k in range(found.pattern_z.shape[1])]})
        group = regions.assign(
            cut_off=(unusual & ~is_tied).sum(axis=0),
            tied=(unusual & is_tied).sum(axis=0),
            scans=(~np.isnan(found.region_p_fwe)).sum(axis=0),
        )
        tables = (
            ids.assign(
                p=found.p,
                smallest_p=found.smallest_p,
                unusual_regions=unusual.sum(axis=1),
                most_unusual=names[np.nanargmax(found.region_score, axis=1)],
                quality=np.where(found.poor_quality, "poor", "usable"),
            ),
            of_each(regions, score=found.region_score, p_fwe=found.region_p_fwe, how=how),
            of_each(pairs, z=found.network_z, p_fwe=found.network_p_fwe),
            of_each(patterns, z=found.pattern_z, p_fwe=found.pattern_p_fwe),
            group,
        )
        return dict(zip(TABLES, tables, strict=True))

    def write(self, folder: OutputFolder, name: str, workflow: bool = False) -> None:
        """Replace the folder's earlier results by these, under the study's `name`."""
        with folder.replacing(scans := self.study.scan_table) as staged:
            for file, table in self.tables.items():
                write_tsv(table, staged / file)
            write_rows(self.found.edge_z.astype(np.float32), staged / EDGES)
            page = Pictures(self.norms, self.regions, self.scans, self.found, self.tables)
            notes = folder.run.checks.messages
            context = {"name": name, "workflow": workflow, "notes": notes, "alpha": ALPHA}
            write_page(staged / PAGE, "deviations.html", scans, notes, page=page, **context)


def apart(study: Study, rows: np.ndarray, reason: str) -> Study:
    """Keep some of a study's scans, and exclude the others for this reason."""
    scans = study.scan_table.excluding(dict.fromkeys(study.included.scans.index[~rows], reason))
    return replace(study, scan_table=scans, packed=study.sample().rows(rows).edges)
