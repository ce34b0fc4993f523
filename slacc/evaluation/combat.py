"""ComBat, the paper's comparator, through neuroHarmonize."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from neuroHarmonize import harmonizationApply, harmonizationLearn

from slacc._utils import Floats
from slacc.evaluation.sample import Sample, filled
from slacc.exceptions import InputError
from slacc.model.design import Design
from slacc.model.inputs import locate_sites, varying_edges


def fit_combat(train: Sample, design: Design) -> Callable[[Sample], Floats]:
    """Learn ComBat, and return the function that harmonizes any subjects of these sites.

    It takes scans as independent. A missing edge is its site's mean in training, and stays missing.
    """
    train = replace(train, edges=filled(train.edges, train.sites))
    names = np.unique(train.sites)
    varying = varying_edges(train.edges)  # neuroHarmonize turns a constant edge into NaN
    trained = design.matrix(train.covariates).to_numpy()
    center, spread = trained.mean(axis=0), trained.std(axis=0)

    def table(sample: Sample) -> pd.DataFrame:
        # Standardized, since it inverts the normal equations as they are.
        columns = (design.matrix(sample.covariates).to_numpy() - center) / spread
        return pd.DataFrame(columns).assign(SITE=locate_sites(sample.sites, names))

    with np.errstate(divide="ignore", invalid="ignore"):  # its test of convergence may divide by 0
        model, _ = harmonizationLearn(train.edges[:, varying], table(train), seed=0)

    def harmonize(sample: Sample) -> Floats:
        # It fails unless every training site is present, so each gets a row that is then dropped.
        covariates = table(sample)
        fillers = covariates.iloc[[0] * len(names)].assign(SITE=np.arange(len(names)))
        edges = np.vstack([sample.edges[:, varying], np.zeros((len(names), varying.sum()))])
        np.nan_to_num(edges, copy=False)
        result = harmonizationApply(edges, pd.concat([covariates, fillers]), model)
        harmonized = np.array(sample.edges)
        harmonized[:, varying] = result[: len(covariates)]
        if not np.isfinite(result).all():
            raise InputError("ComBat returned missing values. A site may be too small for it.")
        harmonized[np.isnan(sample.edges)] = np.nan
        return harmonized

    return harmonize
