# Memory and time requests. They scale with a job's data, and double at each retry.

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
    """Beyond the size at which arrays stay on disk, only what a job keeps for each scan grows."""
    size = _megabytes(input)
    return min(size, LARGE / 1e6 + size / 50)


def listed_files(wildcards, input):
    """The cohort's matrices, which can be far larger than the files that they come from."""
    return read_json(input.roster)["matrix_megabytes"] + _megabytes(input.scans)


def one_image(wildcards, input):
    """Its voxels as float32. A file that cannot be read fails in its job, with a message."""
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
    def request(wildcards, input, attempt):
        scaled = per_megabyte and per_megabyte * size(wildcards, input)
        return round((base + scaled) * 2 ** (attempt - 1))

    return request


def minutes(base, per_gigabyte=0, size=all_inputs):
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
