"""Time and memory of parcellating a compressed image, beside nilearn and beside bare unpacking.

    python benchmarks/images.py FOLDER

The images are written to FOLDER once. Each reader runs in a process of its own, with its imports.
"""

import argparse
import gzip
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

SIZES = {(61, 73, 61, 200): 3.0, (91, 109, 91, 600): 2.0}  # with the voxels' size
REGIONS = 200


def write(folder: Path, shape: tuple[int, ...], size: float) -> None:
    """Write an atlas, a table and a masked image of float32, whose brain is an ellipsoid."""
    rng = np.random.default_rng(0)
    affine = nibabel.affines.from_matvec(size * np.eye(3), [-90, -126, -72])
    indices = np.moveaxis(np.indices(shape[:3]), 0, -1)
    positions = nibabel.affines.apply_affine(affine, indices) - [0, -18, 18]
    brain = np.linalg.norm(positions / [72, 90, 70], axis=-1) < 1
    centres = rng.choice(positions[brain], REGIONS, replace=False)
    region = (2 * positions[brain] @ centres.T - np.square(centres).sum(axis=1)).argmax(axis=1)
    labels = np.zeros(shape[:3], np.int16)
    labels[brain] = 1 + region
    folder.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(labels, affine).to_filename(folder / "atlas.nii.gz")

    header: Any = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_sform(affine, "mni")
    header.set_data_offset(352)
    series = rng.normal(size=(shape[3], 7)) @ rng.normal(size=(7, REGIONS))
    volume = np.zeros(shape[:3], np.float32, order="F")
    with gzip.open(folder / "bold.nii.gz", "wb", compresslevel=1) as file:
        file.write(header.binaryblock + bytes(4))
        for row in series:
            volume[brain] = 1000 + row[region] + 10 * rng.normal(size=len(region))
            file.write(volume.tobytes("F"))
    (folder / "subjects.tsv").write_text("subject\tsite\tpath\n1\tA\tbold.nii.gz\n")


def unpacking(folder: Path) -> Any:
    """Only unpack each volume and sum its regions."""
    atlas: Any = nibabel.load(folder / "atlas.nii.gz")
    labels = np.asarray(atlas.dataobj).ravel("F")
    places = np.flatnonzero(labels)
    regions = labels[places].astype(int)
    sums = []
    with gzip.open(folder / "bold.nii.gz") as file:
        file.seek(352)
        while content := file.read(4 * len(labels)):
            sums.append(np.bincount(regions, np.frombuffer(content, np.float32)[places])[1:])
    return np.corrcoef(np.transpose(sums))


def slacc(folder: Path) -> Any:
    from slacc import read_study

    return read_study(folder / "subjects.tsv", atlas=folder / "atlas.nii.gz").connectomes[0]


def masker(folder: Path) -> Any:
    from nilearn.maskers import NiftiLabelsMasker

    extract = NiftiLabelsMasker(folder / "atlas.nii.gz", reports=False, standardize=None)
    return np.corrcoef(extract.fit_transform(folder / "bold.nii.gz").T)


def measure(reader: str, folder: Path) -> None:
    """Print the CPU seconds of the imports and of the reading, and the peak memory in GB."""
    started = time.process_time()
    if reader == "slacc":
        __import__("slacc.study.read_study")
        __import__("slacc.study.images")
    elif reader == "masker":
        __import__("nilearn.maskers")
    imported = time.process_time()
    np.save(folder / f"{reader}.npy", globals()[reader](folder))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(imported - started, time.process_time() - imported, peak)


def main(root: Path) -> None:
    for shape, size in SIZES.items():
        folder = root / "x".join(map(str, shape))
        if not (folder / "subjects.tsv").exists():
            subprocess.run([sys.executable, __file__, "--write", folder, str(size)], check=True)
        print(f"{folder.name}: imports, reading (ratio), peak memory, largest difference in r")
        least = 0.0
        for reader in ("unpacking", "slacc", "masker"):
            command = [sys.executable, __file__, "--measure", reader, str(folder)]
            output = subprocess.check_output(command)
            imports, seconds, peak = map(float, output.split())
            least = least or seconds
            error = np.abs(np.load(folder / f"{reader}.npy") - np.load(folder / "unpacking.npy"))
            print(
                f"  {reader:10}{imports:5.1f} s {seconds:6.1f} s "
                f"({seconds / least:.2f}) {peak:6.2f} GB {error.max():8.0e}",
                flush=True,
            )


if __name__ == "__main__":
    # A process inherits the memory peak of its parent, so this one does no work itself.
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], Path(sys.argv[3]))
    elif sys.argv[1:2] == ["--write"]:
        place = Path(sys.argv[2])
        write(place, tuple(map(int, place.name.split("x"))), float(sys.argv[3]))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("folder", type=Path, help="for 530 MB of synthetic images, which stay")
        main(parser.parse_args().folder)
