"""Write a synthetic study into the folder xcpd/, with the file names that XCP-D uses.

There are 240 participants at 4 sites, and 40 regions in 5 networks. Each scanner adds a signal
of its own to some regions. Connectivity within the default network falls with age, and that within
the attention network is weaker in one of the two groups of patients.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# The centre of each network in the right hemisphere, in millimetres.
NETWORKS = {
    "Visual": (22, -82, 4),
    "Motor": (36, -22, 52),
    "Attention": (38, -52, 40),
    "Control": (36, 34, 22),
    "Default": (12, 46, -2),
}
MEAN_AGE = {"Lima": 36, "Oslo": 40, "Perth": 44, "Seoul": 40}

GROUPS = ["control", "bipolar", "schizophrenia"]

rng = np.random.default_rng(0)
root = Path("xcpd")

regions = []
for network, centre in NETWORKS.items():
    for number in range(1, 5):
        x, y, z = centre + rng.integers(-9, 10, size=3)
        regions.append((f"{network}_{number}L", network, -x, y, z))
        regions.append((f"{network}_{number}R", network, x, y, z))
atlas = pd.DataFrame(regions, columns=["label", "network_label", "x", "y", "z"])
atlas.insert(0, "index", atlas.index + 1)
names = atlas["label"].tolist()
membership = pd.get_dummies(atlas["network_label"])[list(NETWORKS)].to_numpy(float)

participants = []
for site, mean_age in MEAN_AGE.items():
    scanner_signal = rng.normal(0, 0.5, size=len(names))
    for number in range(60):
        subject = f"sub-{len(participants) + 1:03d}"
        age = round(rng.uniform(mean_age - 18, mean_age + 18))
        group = GROUPS[number % 3]
        quality = "fail" if number == 59 else "pass"
        participants.append((subject, site, group, age, rng.choice(["female", "male"]), quality))

        strengths = rng.lognormal(0, 0.2, size=len(NETWORKS))
        strengths[-1] *= np.exp(-0.015 * (age - 40))
        strengths[2] *= 0.8 if group == "schizophrenia" else 1
        sources = np.column_stack([membership * strengths, scanner_signal])
        series = rng.normal(size=(150, sources.shape[1])) @ sources.T
        series += rng.normal(size=series.shape)
        matrix = pd.DataFrame(np.corrcoef(series.T), index=names, columns=names)
        if subject == "sub-007":  # XCP-D writes n/a for a region that the scan does not cover.
            matrix.loc["Visual_1L", :] = np.nan
            matrix.loc[:, "Visual_1L"] = np.nan

        folder = root / subject / "func"
        folder.mkdir(parents=True, exist_ok=True)
        name = f"{subject}_task-rest_space-fsLR_seg-Demo_stat-pearsoncorrelation_relmat.tsv"
        matrix.round(6).to_csv(folder / name, sep="\t", na_rep="n/a", index_label="Node")

table = pd.DataFrame(participants, columns=["participant_id", "site", "group", "age", "sex", "qc"])
table.to_csv(root / "participants.tsv", sep="\t", index=False)
atlas.to_csv(root / "atlas-Demo_dseg.tsv", sep="\t", index=False)
