"""Measure the norms' false alarms, and how often they find a planted change.

Each site with enough controls plays a new clinic in turn. The reference is the other sites'
controls, 15 local ones calibrate it, and up to 30 more are scored, with and without a change.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc import Norms, StudyWarning
from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout

LOCAL, SCORED = 15, 30
CHANGES = {
    "none": (1, 0.0),
    "cut off": (1, 0.6),
    "mild": (1, 0.3),
    "tied": (4, 0.3),
    "leak": (2, 0.5),
}
# Takes a scan's row, the name of a change and its regions, and returns the changed edges.
Planter = Callable[[int, str, Integers], Floats]


def abide(folder: Path, rng: np.random.Generator) -> tuple[pd.DataFrame, Floats, Planter]:
    """Read the paper's cohort. A change puts one new signal into the regions' time series."""
    table = pd.read_csv(folder / "Phenotypic_V1_0b_preprocessed1.csv").query("func_mean_fd < 0.2")
    paths = [
        folder / f"Outputs/cpac/filt_noglobal/rois_ho/{n}_rois_ho.1D" for n in table["FILE_ID"]
    ]
    table = table.assign(path=paths)[[path.exists() for path in paths]]
    series = [pd.read_table(path).drop(columns="#3455").to_numpy() for path in table["path"]]
    table = table.assign(
        site=table["SITE_ID"].str.replace(r"_\d$", "", regex=True),
        age=table["AGE_AT_SCAN"],
        sex=table["SEX"].astype(str),
        control=table["DX_GROUP"] == 2,
        series=series,
    )[[np.ptp(each, axis=0).all() for each in series]]
    table = table[table.groupby("site")["age"].transform("size") >= 10].reset_index()

    def planted(row: int, name: str, regions: Integers) -> Floats:
        x = table["series"][row] / table["series"][row].std(axis=0)
        spectrum = np.abs(np.fft.rfft(x[:, regions[0]] - x[:, regions[0]].mean()))
        new = np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(len(spectrum))), len(x))
        if name == "leak":  # One region takes on another's own signal.
            new, regions = x[:, regions[1]], regions[:1]
        share = CHANGES[name][1]
        x[:, regions] = (
            np.sqrt(1 - share) * x[:, regions] + np.sqrt(share) * new[:, None] / new.std()
        )
        return Layout(x.shape[1]).edges(np.corrcoef(x.T))

    edges = np.array([planted(row, "none", np.arange(1)) for row in table.index])
    return table, edges, planted


def corr(path: Path) -> tuple[pd.DataFrame, Floats, Planter]:
    """Read CoRR. It has no time series, so a change acts on the matrix as it would on average."""
    edges = np.load(path)["edges"].astype(float)
    table = pd.read_table(path.with_suffix(".tsv"), dtype={"subject": str})
    table["control"] = ~table["subject"].duplicated()  # the first scans
    layout = Layout.of_edges(edges.shape[1])

    def planted(row: int, name: str, regions: Integers) -> Floats:
        share, inside = CHANGES[name][1], np.isin(np.arange(layout.n_regions), regions)
        factors = np.where(
            inside, 1 - share if path.stem == "structural" else np.sqrt(1 - share), 1
        )
        usual = np.quantile(edges[row], 0.9) if path.stem == "structural" else 1
        matrix = layout.matrices(edges[row]) * np.outer(factors, factors)
        return layout.edges(matrix + share * usual * np.outer(inside, inside))

    return table, edges, planted


def labels(table: pd.DataFrame) -> dict[str, Any]:
    return {"sites": table["site"], "covariates": table.filter(["age", "sex"])}


def clinics(
    table: pd.DataFrame, edges: Floats, planted: Planter, norms: Norms, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Yield a row for each scored control and change."""
    layout, controls = Layout.of_edges(edges.shape[1]), table[table["control"]]
    for site, own in controls.groupby("site"):
        if len(own) <= LOCAL + 2:
            continue
        others = controls[controls["site"] != site]
        shared = norms.fit(edges[others.index], **labels(others))
        for _ in range(3):
            own = own.sample(frac=1, random_state=rng)
            ours = shared.add_sites(edges[own.index[:LOCAL]], **labels(own[:LOCAL]))
            scored = own[LOCAL : LOCAL + SCORED]
            for name, (count, _) in CHANGES.items():
                order = rng.random((len(scored), layout.n_regions)).argsort(axis=1)
                X = [planted(r, name, o[:count]) for r, o in zip(scored.index, order, strict=True)]
                found = ours.deviations(np.array(X), **labels(scored))
                target = order.argsort(axis=1) < (count if name != "none" else layout.n_regions)
                usual = np.nanmean(layout.matrices(found.edge_z**2), axis=2)
                rows = np.arange(len(scored))
                results = {
                    "usual score first": target[rows, np.nanargmax(usual, axis=1)],
                    "first": target[rows, np.nanargmax(found.region_score, axis=1)],
                    "significant": ((found.region_p_fwe < 0.05) & target).any(axis=1),
                    "scan p < 0.05": found.p < 0.05,
                    "edges beyond 1.96": (np.abs(found.edge_z) > 1.96).mean(axis=1),
                    "poor": found.poor_quality,
                }
                yield pd.DataFrame(results).assign(site=site, change=name)


def others_than_controls(table: pd.DataFrame, edges: Floats, norms: Norms) -> None:
    """Score ABIDE's autistic participants against all controls."""
    controls, patients = table[table["control"]], table[~table["control"]]
    started = time.process_time()
    norms.set_params(n_patterns=None).fit(edges[controls.index], **labels(controls))
    fitted = time.process_time()
    norms.deviations(edges[patients.index[:1]], **labels(patients[:1]))
    print(f"Fit: {fitted - started:.1f} s. One scan: {time.process_time() - fitted:.2f} s.")
    found = norms.deviations(edges[patients.index], **labels(patients))
    unusual = found.region_p_fwe < 0.05
    print(
        f"Of {len(patients)} patients, {unusual.any(axis=1).mean():.1%} have an unusual region, "
        f"{(found.p < 0.05).mean():.1%} have p < 0.05, and {found.poor_quality.sum()} are poor. "
        f"At most {unusual.sum(axis=0).max()} share a region."
    )


def second_scans(table: pd.DataFrame, edges: Floats, norms: Norms) -> None:
    """See whether the deviations of half of CoRR's participants recur in their second scans."""
    visit = table.groupby("subject").cumcount()
    in_reference = table["subject"].isin(table["subject"].unique()[::2])
    reference, second = table[in_reference & (visit == 0)], table[~in_reference & (visit == 1)]
    first = table[visit == 0].reset_index().set_index("subject").loc[second["subject"]]
    norms.fit(edges[reference.index], **labels(reference))
    one = norms.deviations(edges[first["index"]], **labels(first))
    two = norms.deviations(edges[second.index], **labels(second))
    scores = [pd.DataFrame(each.region_score) for each in (one, two)]
    r = scores[0].corrwith(scores[1], axis=1).median()
    unusual = one.region_p_fwe < 0.05
    print(
        f"The regions' scores of two scans correlate at {r:.2f}. "
        f"Of {unusual.sum()} unusual regions in {len(second)} first scans, "
        f"{(two.region_p_fwe < 0.05)[unusual].sum()} are unusual in the second too."
    )


def large(n_scans: int, rng: np.random.Generator) -> None:
    """Fit norms to simulated correlations of 200 regions from 20 sites."""
    layout, loadings = Layout(200), np.eye(17)[np.arange(200) % 17] + 0.15
    edges = np.empty((n_scans, layout.n_edges), np.float32)
    for row in edges:
        series = loadings @ rng.normal(size=(17, 200)) + rng.normal(size=(200, 200))
        row[:] = layout.edges(np.asarray(np.corrcoef(series)))
    table = pd.DataFrame({"site": np.arange(n_scans) % 20, "age": rng.uniform(8, 60, n_scans)})
    started = time.process_time()
    Norms("age", measure="correlation").fit(edges, **labels(table))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time() - started:.0f} CPU seconds, and {peak:.1f} GB with the input.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="ABIDE's folder, a .npz file of CoRR, or a number of scans")
    data, rng = parser.parse_args().data, np.random.default_rng(0)
    warnings.simplefilter("ignore", StudyWarning)
    if data.isdecimal():
        return large(int(data), rng)
    is_abide = Path(data).is_dir()
    table, edges, planted = abide(Path(data), rng) if is_abide else corr(Path(data))
    measure = "counts" if Path(data).stem == "structural" else "correlation"
    # CoRR's ages are incomplete, and hardly overlap between its sites.
    table = table if is_abide else table.drop(columns=["age", "sex"])
    norms = Norms(
        "log(age) + sex" if is_abide else "", measure=measure, n_patterns=0, allow="range"
    )
    found = pd.concat(clinics(table, edges, planted, norms, rng))
    print(found.groupby("change", sort=False).mean(numeric_only=True).round(3).to_string())
    by_site = found[found["change"] == "none"].groupby("site")
    print(by_site[["significant", "edges beyond 1.96"]].mean().round(3).T.to_string())
    return (others_than_controls if is_abide else second_scans)(table, edges, norms)


if __name__ == "__main__":
    main()
