"""The script that users write today: `baseline.py SUBJECTS FOLDER`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from neuroHarmonize import harmonizationLearn


def read(path: Path) -> pd.DataFrame:
    if path.suffix == ".npy":
        return pd.DataFrame(np.load(path))
    return pd.read_csv(path, sep="\t", index_col=0)


def main(table: Path, out: Path) -> None:
    subjects = pd.read_csv(table, sep="\t", dtype={"subject": str})
    paths = [table.parent / path for path in subjects["path"]]
    regions = read(paths[0]).index
    lower = np.tril_indices(len(regions), -1)
    edges = np.array([np.arctanh(read(path).to_numpy()[lower]) for path in paths])
    male = (subjects["sex"] == "M").astype(float)
    covariates = pd.DataFrame({"SITE": subjects["site"], "age": subjects["age"], "male": male})
    _, harmonized = harmonizationLearn(edges, covariates)
    for subject, row in zip(subjects["subject"], harmonized, strict=True):
        matrix = np.eye(len(regions))
        matrix[lower] = matrix.T[lower] = np.tanh(row)
        if paths[0].suffix == ".npy":
            np.save(out / f"{subject}.npy", matrix)
        else:
            pd.DataFrame(matrix, regions, regions).to_csv(out / f"{subject}.tsv", sep="\t")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
