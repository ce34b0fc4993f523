"""Read back what a command wrote."""

from pathlib import Path

import numpy as np
from scipy.stats import f_oneway, levene
from support import lower, read, read_matrix

from slacc import SLACC


def outputs(folder="out"):
    paths = read(f"{folder}/subjects.tsv")["path"]
    return np.array([read_matrix(Path(folder, path)).to_numpy() for path in paths])


def in_python(table, values, **settings):
    model = SLACC(3, **settings)
    return model.fit_transform(values, sites=table["site"], covariates=table[["age", "sex"]])


def site_f(correlations, sites):
    """The median F of the site means and of the site variances of Fisher z, by SciPy."""
    groups = [np.arctanh(lower(correlations))[sites == name] for name in np.unique(sites)]
    tests = f_oneway(*groups), levene(*groups, center="mean")
    return np.array([np.median(test.statistic) for test in tests])


def assert_every_folder_beats_raw(results):
    packed, names = np.load(results / "work/matrices.npy"), []
    for folder in results.glob("harmonized/*"):
        sites, written = read(folder / "subjects.tsv")["site"].to_numpy(), outputs(folder)
        raw = np.zeros_like(written)
        raw[:, *np.tril_indices(raw.shape[1])] = packed
        assert (site_f(written, sites) < site_f(raw, sites)).all(), folder.name
        names.append(folder.name)
    assert sorted(names) == ["fisher-z", "matrix-log", "spectral"]
