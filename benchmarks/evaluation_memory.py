"""Peak memory and CPU time of one job of the evaluation, on synthetic correlations in float32."""

import argparse
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from slacc import _storage
from slacc._storage import mapped
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import fisher_z
from slacc.evaluation.compare import Methods, evaluate_split
from slacc.evaluation.paper import paper_tests_of, planted_replicate
from slacc.evaluation.prediction import Outcome, predict_fold, site_groups
from slacc.harmonizing.harmonizer import modelled_values
from slacc.kinds import FISHER_Z, SPECTRAL, estimator_settings
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import Split

_OF_MATRICES = ("evaluate_split", "predict_fold")
_OF_EDGES = ("paper_tests", "plant_effect")


def synthetic(path: Path, n_scans: int, n_regions: int, packed: bool) -> Sample:
    """Write a study in which each of 12 sites scales each of 15 networks, and map its file."""
    rng, layout = np.random.default_rng(0), Layout(n_regions, diagonal=packed)
    loadings = rng.uniform(0.5, 1.2, (n_regions, 15)) * (rng.random((n_regions, 15)) < 0.12)
    gains = rng.uniform(0.6, 1.2, (12, 15))
    sites, ages = np.arange(n_scans) % 12, rng.uniform(20, 60, n_scans)
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (n_scans, layout.n_edges)}
        np.lib.format.write_array_header_1_0(file, header)
        for site in sites:
            strengths = gains[site] * rng.lognormal(0, 0.2, 15)
            series = (loadings * strengths) @ rng.standard_normal((15, 120))
            edges = layout.edges(np.corrcoef(series + rng.standard_normal(series.shape)))
            file.write((edges if packed else fisher_z(edges)).astype("<f4").tobytes())
    return Sample(mapped(path), sites.astype(str), pd.DataFrame({"age": ages}))


def run(rule: str, study: Sample, n_regions: int) -> None:
    """Do what one job of the rule does, for `spectral` with 20 patterns."""
    split = Split(0, 0.3, 0)
    template = ModelOptions(
        20, **estimator_settings(SPECTRAL if rule in _OF_MATRICES else FISHER_Z)
    )
    if rule == "evaluate_split":
        modelled = {FISHER_Z: replace(study, edges=modelled_values(study, FISHER_Z))}
        evaluate_split(split, study, modelled, {SPECTRAL: template}, valid=False)
    elif rule == "predict_fold":
        outcome = Outcome.of("age", study.covariates["age"], study.sites)
        left_out, everyone = site_groups(study.sites, 4) == 0, np.ones(len(study.sites), bool)
        predict_fold(study, outcome, left_out, template, SPECTRAL, everyone)
    elif rule == "paper_tests":
        methods = Methods.fit(template, study.rows(~split.held_out(study)))
        paper_tests_of(study, list(map(str, range(n_regions))), methods, split, permutations=100)
    else:
        planted_replicate(template, study, [0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rule", choices=[*_OF_MATRICES, *_OF_EDGES])
    parser.add_argument("scans", type=int)
    parser.add_argument("regions", type=int)
    parser.add_argument("--on-disk", action="store_true", help="Treat the study as a large one.")
    options = parser.parse_args()
    if options.on_disk:
        _storage.LARGE = 0
    with tempfile.TemporaryDirectory() as folder:
        packed = options.rule in _OF_MATRICES
        study = synthetic(Path(folder, "study.npy"), options.scans, options.regions, packed)
        started = time.process_time()
        run(options.rule, study, options.regions)
        seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB
    print(
        f"{options.rule} on {study.edges.nbytes / 1e6:.0f} MB: "
        f"{peak / 1e6:.0f} MB at the peak, and {seconds:.0f} CPU s"
    )


if __name__ == "__main__":
    main()
