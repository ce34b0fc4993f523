"""Paired differences between methods, over the same splits."""

import pandas as pd


def paired_differences(summary: pd.DataFrame, baseline: str = "combat") -> pd.DataFrame:
    """Each method's value less the baseline's. Splits share subjects, so no p-value is given."""
    keys = ["representation", "metric", "split"]
    base = summary[summary["method"] == baseline].set_index(keys)["value"].rename("baseline")
    paired = summary[summary["method"] != baseline].join(base, on=keys)
    paired = paired.assign(difference=paired["value"] - paired["baseline"])
    grouped = paired.groupby(["representation", "method", "metric"], sort=False)["difference"]
    table = grouped.agg(["mean", "std", "min", "max"]).rename(columns={"std": "sd"})
    lower = grouped.agg(lambda differences: (differences < 0).sum()).astype(int)
    return table.assign(splits_lower=lower, splits=grouped.count()).reset_index()
