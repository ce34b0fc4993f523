"""Fit the methods under comparison to the same training subjects."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slacc._utils import Floats
from slacc.evaluation.combat import fit_combat
from slacc.evaluation.limits import COMPARED
from slacc.evaluation.sample import Sample
from slacc.model.design import Design
from slacc.model.estimator import SLACC
from slacc.model.internals import unchecked


@dataclass(frozen=True)
class Methods:
    model: SLACC
    design: Design
    harmonizers: dict[str, Callable[[Sample], Floats]]

    @classmethod
    def fit(cls, template: SLACC, train: Sample) -> "Methods":
        pooled = unchecked(template).set_params(harmonization="pooled").fit(**train.arguments)
        paper = copy.copy(pooled).set_params(harmonization="paper")
        design = Design.learn(template.formula, train.covariates)
        compared = train.at_most(COMPARED, np.ones(len(train.sites), bool), seed=0)
        harmonizers = {
            "raw": lambda sample: sample.edges,
            "combat": fit_combat(train.rows(compared) if not compared.all() else train, design),
            "slacc-paper": lambda sample: paper.transform(**sample.arguments),
            "slacc-pooled": lambda sample: pooled.transform(**sample.arguments),
        }
        return cls(pooled, design, harmonizers)
