# Work out each job's request for memory and time. It grows with the job's data, and doubles at
# each retry.

import math
from pathlib import Path

from slacc._files import read_json
from slacc.pipeline.planning import TimeLimit, share_cache
from slacc._storage import LARGE

TIME_LIMIT = TimeLimit(workflow, CONFIG["cluster"]["max_minutes"])
TIME_LIMIT.apply_to_groups()


def _megabytes(paths):
    # Before a file exists Snakemake shows <TBD>, and asks again when the job is ready.
    return sum(Path(path).stat().st_size for path in paths) / 1e6


def all_inputs(wildcards, input):
    return _megabytes(input)


def held(wildcards, input):
    """Estimate the megabytes that a job holds. Large arrays stay on disk, so they count little."""
    size = _megabytes(input)
    return min(size, LARGE / 1e6 + size / 50)


def evaluated(wildcards, input):
    """Estimate the megabytes that an evaluation holds. A large study passes through in blocks."""
    size = _megabytes(input)
    return size if size <= LARGE / 1e6 else 300 + size / 50


def listed_files(wildcards, input):
    """Estimate the megabytes of the matrices, which can be far larger than their files."""
    return read_json(input.scan_list)["matrix_megabytes"] + _megabytes(input.scans)


def one_image(wildcards, input):
    """Estimate an image's megabytes as float32. An unreadable file is reported by its job."""
    import nibabel

    path = (
        Path(input.image, "image.nii.gz")
        if CONFIG.source == "abide"
        else subject_of(wildcards)["path"]
    )
    try:
        return 4 * math.prod(nibabel.load(path).shape) / 1e6
    except Exception:
        return 0


def memory(base, per_megabyte=0, size=all_inputs):
    """Request `base` megabytes, and `per_megabyte` more for each that the function `size` counts."""

    def request(wildcards, input, attempt):
        scaled = per_megabyte and per_megabyte * size(wildcards, input)
        return round((base + scaled) * 2 ** (attempt - 1))

    return request


def minutes(base, per_gigabyte=0, size=all_inputs):
    """Request `base` minutes and `per_gigabyte` more, within the cluster's limit."""
    wanted = memory(base, per_gigabyte / 1000, size)

    def request(wildcards, input, attempt, rulename):
        return TIME_LIMIT.for_rule(wanted(wildcards, input, attempt), rulename)

    return request


def simulation_minutes(wildcards, attempt, rulename):
    sizes = CONFIG["simulations"][wildcards.study]["sample_sizes"]
    seconds_per_subject = 0.1 if wildcards.study == "selection" else 0.02
    replicates = int(wildcards.stop) - int(wildcards.start)
    wanted = 5 + replicates * sum(sizes) * seconds_per_subject / 60
    return TIME_LIMIT.for_rule(round(wanted * 2 ** (attempt - 1)), rulename)
