# Work out each job's request for memory and time. It grows with the job's data, and doubles at
# each retry.

import math

from slacc._storage import LARGE, mapped
from slacc.pipeline.planning import limit_groups, within_limits

limit_groups(workflow, MAIN["cluster.max_minutes"])


def all_inputs(wildcards, input):
    # Before a file exists Snakemake shows <TBD>, and asks again when the job is ready.
    return sum(Path(path).stat().st_size for path in input) / 1e6


def arrays(wildcards, input):
    return all_inputs(wildcards, [path for path in input if path.endswith(".npy")])


def held(wildcards, input):
    """Estimate the megabytes that a job holds. Large arrays stay on disk, so they count little."""
    size = arrays(wildcards, input)
    return min(size, LARGE / 1e6 + size / 50)


def evaluated(wildcards, input):
    """Estimate the megabytes that an evaluation holds. A large study passes through in blocks."""
    size = max(arrays(wildcards, [path]) for path in input)  # It takes one array at a time.
    return size if size <= LARGE / 1e6 else 300 + size / 50


def being_read(wildcards, input):
    """Estimate the megabytes that reading holds. The matrices go straight to disk."""
    plan = PLANS[wildcards.analysis]
    if plan.config.kind == "image":
        return 400 + 0.02 * len(plan.subjects)
    # As Python's strings, a text file's cells take many times its size.
    copies = 1 if str(plan.config.data.get("stack")).lower().endswith(".npy") else 15
    return copies * max(plan.megabytes, default=1) + 0.02 * len(plan.subjects)


def listed_files(wildcards, input):
    """Estimate the megabytes that a reading job passes on. A matrix can be larger than its file."""
    plan = PLANS[wildcards.analysis]
    files = 0 if plan.config.kind == "image" else sum(plan.megabytes)
    return (files + len(plan.subjects)) / int(wildcards.get("total", 1))


def one_shard(wildcards, input):
    return arrays(wildcards, input) / PLANS[wildcards.analysis].shards


def one_image(wildcards, input):
    """Estimate an image's megabytes as float32. An unreadable file is reported by its job."""
    import nibabel

    path = Path(input.image, "image.nii.gz") if input.image else subject_of(wildcards)["path"]
    try:
        return 4 * math.prod(nibabel.load(path).shape) / 1e6
    except Exception:
        return 0


def tested(wildcards, input):
    """Add the test of the whole connectome, which holds four arrays of scans by scans."""
    skipped = config_of(wildcards)["associations.distance"] == "none"
    n_scans = 0 if skipped else len(mapped(Path(input.matrices)))
    return 8 * held(wildcards, input) + 32 * n_scans**2 / 1e6


def permuted(wildcards, input):
    return arrays(wildcards, input) * (1 + config_of(wildcards)["associations.permutations"] / 5000)


def simulated(wildcards, input):
    """Count a batch's simulated participants. Choosing the number of patterns takes five times as long."""
    replicates = int(wildcards.stop) - int(wildcards.start)
    participants = replicates * sum(MAIN["simulations"][wildcards.study]["sample_sizes"])
    return participants * (5 if wildcards.study == "selection" else 1)


def memory(base, per_unit=0, size=held):
    """Request `base` megabytes, and `per_unit` more for each unit that the function `size` counts."""

    def request(wildcards, input, attempt):
        scaled = per_unit and per_unit * size(wildcards, input)
        return round((base + scaled) * 2 ** (attempt - 1))

    return request


def minutes(base, per_thousand=0, size=arrays):
    """Request `base` minutes and `per_thousand` more, within the cluster's limits."""
    wanted = memory(base, per_thousand / 1000, size)

    def request(wildcards, input, attempt, rulename):
        given = workflow.get_rule(rulename).resources.get("slurm_partition")
        partition = given.raw if given.is_evaluable() else given.value
        most = MAIN["cluster.max_minutes"]
        return within_limits(wanted(wildcards, input, attempt), partition, workflow, most)

    return request


def largest_requests(jobs):
    """Say which jobs would ask a cluster for the most memory and for the most time."""
    parts = []
    for name, unit in {"mem_mb": "MB", "runtime": "minutes"}.items():
        requests = [(job.resources.get(name), job.rule.name) for job in jobs]
        most, rule = max(each for each in requests if isinstance(each[0], int))
        parts.append(f"{most:,} {unit} ({rule})")
    return (
        f"The largest request to a cluster is {' and '.join(parts)}. A retry doubles it, and a "
        "group of jobs adds up its members' times."
    )
