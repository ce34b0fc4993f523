"""Paired differences between methods, over the same splits."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from slacc.evaluation.kinds import CHANGED_SCAN, PREFIX


def paired_differences(
    summary: pd.DataFrame, baseline: str = "combat", test_fraction: float = 0.3
) -> pd.DataFrame:
    """Each method's value less the baseline's, with a 95% interval.

    Splits share subjects, so the standard error is Nadeau and Bengio's (2003), which does not
    vanish however many are drawn. The `verdict` is a tie where the interval holds zero.
    """
    summary = summary[~summary["metric"].str.match(f"({PREFIX})?{CHANGED_SCAN}")]
    keys = ["representation", "metric", "split"]
    base = summary[summary["method"] == baseline].set_index(keys)["value"].rename("baseline")
    paired = summary[summary["method"] != baseline].join(base, on=keys)
    paired = paired.assign(difference=paired["value"] - paired["baseline"])
    grouped = paired.groupby(["representation", "method", "metric"], sort=False)["difference"]
    table = grouped.agg(["mean", "std", "min", "max"]).rename(columns={"std": "sd"})
    lower = grouped.agg(lambda differences: (differences < 0).sum()).astype(int)
    splits = grouped.count()
    error = table["sd"] * np.sqrt(1 / splits + test_fraction / (1 - test_fraction))
    margin = stdtrit((splits - 1).where(splits > 1), 0.975) * error
    low, high = table["mean"] - margin, table["mean"] + margin
    verdict = np.select([high < 0, low > 0], ["lower", "higher"], "tie")
    table = table.assign(splits_lower=lower, splits=splits, low=low, high=high, verdict=verdict)
    return table.reset_index()
