"""Run the tutorial's commands, and draw the pictures of the tutorial and the README from them.

The screenshots need Chromium, on the PATH or named in the variable CHROMIUM.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

from slacc import read_study

DOCS = Path(__file__).parents[1]
PATTERN = "sub-{subject}/func/*_relmat.tsv"
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7"]
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def run_tutorial(folder: Path) -> None:
    shutil.copy(DOCS / "scripts/make_tutorial_data.py", folder)
    page = (DOCS / "tutorial.md").read_text()
    commands = re.findall(r"^```bash\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    subprocess.run(["bash", "-ec", "\n".join(commands)], cwd=folder, env=environment, check=True)


def draw_site_differences(studies: dict[str, Any]) -> Figure:
    """Show each site's mean matrix less the mean of all scans, with a row for each study."""
    figure, axes = plt.subplots(2, 4, figsize=(8, 3.7), layout="constrained")
    for row, (label, study) in zip(axes, studies.items(), strict=True):
        overall = np.nanmean(study.connectomes, axis=0)
        for axis, site in zip(row, np.unique(study.sites), strict=True):
            mean = np.nanmean(study.connectomes[study.sites == site], axis=0)
            image = axis.imshow(mean - overall, cmap="RdBu_r", vmin=-0.3, vmax=0.3)
            axis.set(xticks=[], yticks=[])
            if label == "Before":
                axis.set_title(site)
        row[0].set_ylabel(label, fontsize=13, fontweight="bold")
    figure.colorbar(image, ax=axes, shrink=0.9, label="Site's mean correlation less overall mean")
    figure.supxlabel("Synthetic data: 240 participants at 4 sites, 40 regions", fontsize=9)
    return figure


def draw_age_effect(studies: dict[str, Any]) -> Figure:
    """Plot the mean correlation within the default network against age, with a line per site."""
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axis, (label, study) in zip(axes, studies.items(), strict=True):
        default = np.flatnonzero([name.startswith("Default") for name in study.regions])
        first, second = np.triu_indices(len(default), k=1)
        connectivity = study.connectomes[:, default[first], default[second]].mean(axis=1)
        for site, colour in zip(np.unique(study.sites), COLOURS, strict=True):
            age = study.covariates["age"].to_numpy()[study.sites == site]
            values = connectivity[study.sites == site]
            ends = np.array([age.min(), age.max()])
            axis.scatter(age, values, s=9, color=colour, alpha=0.5, linewidths=0)
            axis.plot(ends, np.polyval(np.polyfit(age, values, 1), ends), color=colour, label=site)
        axis.set(title=label, xlabel="Age in years")
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Mean correlation in the default network")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure


def photograph_reports(report: Path, associations: Path) -> None:
    with sync_playwright() as playwright:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto(report.as_uri())
        save(page.screenshot(), "report.png")
        heading = page.locator("h3", has_text="Default").first
        save(heading.locator("xpath=ancestor::article[1]").screenshot(), "pattern.png")
        page.goto(associations.as_uri())
        card = page.locator("#terms article").nth(3).bounding_box()
        assert card is not None
        page.set_viewport_size({"width": 1100, "height": round(card["y"] + card["height"]) + 4})
        save(page.screenshot(), "associations.png")


def save_figure(figure: Figure, name: str) -> None:
    png = io.BytesIO()
    figure.savefig(png, dpi=130)
    save(png.getvalue(), name)


def save(png: bytes, name: str) -> None:
    """Save a picture with a palette of 256 colours, which keeps the file small."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, method=Image.Quantize.MAXCOVERAGE).save(
        DOCS / "images" / name, optimize=True
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_tutorial(folder)
        before = read_study(folder / "xcpd/participants.tsv", path_pattern=PATTERN, missing="keep")
        after = read_study(folder / "harmonized/subjects.tsv", missing="keep")
        studies = {"Before": before, "After": after}
        save_figure(draw_site_differences(studies), "before-after.png")
        save_figure(draw_age_effect(studies), "age.png")
        photograph_reports(folder / "harmonized/report.html", folder / "associations/report.html")


if __name__ == "__main__":
    main()
