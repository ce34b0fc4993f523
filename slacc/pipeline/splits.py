"""Give every variant the splits of the main analysis, so that their results are paired."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slacc._utils import Flags
from slacc.model.inputs import Sample
from slacc.model.splits import Split
from slacc.pipeline.job import Job, read_cohort


@dataclass(frozen=True, eq=False)
class SharedSplit(Split):
    """A split in which each participant is on the same side as in the `main` analysis."""

    main: Sample

    def held_out(self, sample: Sample) -> Flags:
        """Return a mask of the held-out scans. Anyone whom `main` lacks gets a side by their id."""
        sides = dict(zip(self.main.participants, super().held_out(self.main), strict=True))
        for name in set(sample.participants) - set(sides):
            rng = np.random.default_rng([self.seed, self.number, *name.encode()])
            sides[name] = rng.random() < self.test_fraction
        return np.array([sides[name] for name in sample.participants])

    def usable(self, sample: Sample) -> Sample:
        """Drop the scans of any site or category that the training scans cannot teach.

        The main analysis moves participants to the training side instead, which no variant may do.
        """
        training = ~self.held_out(sample)
        trained = pd.Series(sample.participants).where(training).groupby(sample.sites)
        chosen = trained.transform("nunique").to_numpy() >= 2
        for _, column in sample.covariates.items():
            if column.dtype.kind not in "iuf":
                chosen &= column.isin(column[chosen & training]).to_numpy()
        return sample if chosen.all() else sample.rows(chosen)


def split_of(job: Job, number: int, sample: Sample) -> tuple[Split, Sample]:
    """Return a numbered split, and the part of the job's `sample` that it can use."""
    if job.input.main == job.input.cohort:
        return Split(number, **job.params.splitting), sample
    main = read_cohort(job.input.main)
    labels = main.sample_to_fit(np.empty((len(main.sites), 0)))
    split = SharedSplit(number, **job.params.splitting, main=labels)
    return split, split.usable(sample)
