"""Time the command, the report and the workflow on ABIDE, in turns with other checkouts."""

import argparse
import shutil
import sys
from pathlib import Path

import pandas as pd
import yaml
from common import FORMULA
from whole_job import measured


def write_table(abide: Path, table: Path) -> None:
    """List the scans with little motion. CMU is left out, because it has only a few of them."""
    people = pd.read_csv(abide / "Phenotypic_V1_0b_preprocessed1.csv")
    series = abide / "Outputs/cpac/filt_noglobal/rois_ho"
    scans = pd.DataFrame(
        {
            "subject": people["SUB_ID"],
            "site": people["SITE_ID"].str.replace(r"_\d", "", regex=True),
            "path": [series / f"{name}_rois_ho.1D" for name in people["FILE_ID"]],
            "age": people["AGE_AT_SCAN"],
            "sex": people["SEX"].map({1: "M", 2: "F"}),
            "diagnosis": people["DX_GROUP"].map({1: "autism", 2: "control"}),
        }
    )
    usable = scans["path"].map(Path.exists) & (people["func_mean_fd"] < 0.2)
    scans[usable & (scans["site"] != "CMU")].to_csv(table, sep="\t", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the outputs")
    parser.add_argument("abide", type=Path, help="a local copy of ABIDE")
    parser.add_argument("jobs", nargs="+", choices=["harmonize", "report", "workflow"])
    parser.add_argument("--against", type=Path, nargs="+", default=[], help="other checkouts")
    parser.add_argument("--turns", type=int, default=1)
    options = parser.parse_args()
    folder, abide = options.folder.absolute(), options.abide.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    write_table(abide, table := folder / "abide.tsv")
    settings = folder / "abide.yaml"
    settings.write_text(yaml.safe_dump({"abide": {"source": str(abide)}}))
    harmonize = ["harmonize", str(table), "--out", "harmonized", "--formula", FORMULA]
    harmonize += ["--drop-region", "3455", "--skip-incomplete"]
    arguments = {
        "harmonize": harmonize,
        "report": [*harmonize, "--report"],
        "workflow": ["run", "--cores", "2", "--configfile", str(settings)],
    }
    for job in options.jobs * options.turns:
        for source in (Path(__file__).parents[1], *options.against):
            shutil.rmtree(out := folder / "out", ignore_errors=True)
            out.mkdir()
            command = [sys.executable, "-m", "slacc", *arguments[job]]
            found = measured(command, out, source.absolute())
            figures = ", ".join(f"{value:.2f} {unit}" for unit, value in found.items())
            print(f"{job}, {source.absolute().name}: {figures}", flush=True)


if __name__ == "__main__":
    main()
