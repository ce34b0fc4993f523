# Say which files and derived settings each job needs.

# Starting a job costs as much as a small task, so a job of a small study runs several.
TASKS_PER_JOB = {"demo": 4, "abide": 2, "study": 1}[MAIN.source]


def filled(files, wildcards, **values):
    """Fill in a rule's output with a job's wildcards, and with each of the further `values`."""
    return expand(files, **{**wildcards, **values})


def batches(count, size=TASKS_PER_JOB):
    """Share numbered tasks among jobs, and name each job by its tasks, as in "0+1+2"."""
    return ["+".join(map(str, range(count)[at : at + size])) for at in range(0, count, size)]


def in_its_space(file):
    """Find the file of a representation's space. Spectral shares that of Fisher z."""
    return lambda w: filled(file, w, space=space_of(w.representation))[0]


def of_each_representation(files):
    return lambda w: filled(files, w, representation=config_of(w).representations)


def of_each_space(files):
    return lambda w: filled(files, w, space=config_of(w).spaces)


def of_each_split(file):
    def files(w):
        jobs = batches(config_of(w)["evaluation.splits"])
        return [*dict.fromkeys(filled(file, w, space=config_of(w).spaces, tasks=jobs))]

    return files


def of_the_lead(files):
    return lambda w: filled(files, w, representation=config_of(w).lead)


# Reading


def subject_of(w):
    return PLANS[w.analysis].subjects[w.subject]


def atlas_of(config):
    from slacc.datasets.abide import ATLAS, Source  # pandas is slow to import.

    if config.source == "abide":
        return Source.of(config["abide.source"], **config["download"]).path(ATLAS)
    return Path(config["images.atlas"]).expanduser()


def cleaning_of(config):
    """Keep the reading options that shape an image's matrix, so that no other edit repeats it."""
    later = ("atlas", "min_coverage", "confounds_pattern", "mask_pattern")
    return {k: v for k, v in config.reading.items() if k in config["images"] and k not in later}


def scan_parts(w):
    """List the parcellated images, or the shards of a large study, or nothing."""
    plan = PLANS[w.analysis]
    if plan.config.kind == "image":
        return filled(rules.parcellate.output.scan, w, subject=plan.subjects)
    shards = 0 if plan.shards == 1 or plan.config.data.get("stack") else plan.shards
    return filled(rules.read_shard.output.shard, w, number=range(shards), total=shards)


def region_tables(w):
    demo = MAIN.source == "demo" and f"results/{MAIN.name}/synthetic-data/regions.tsv"
    return [Path(table).expanduser() for table in (demo, config_of(w)["regions"]) if table]


# Fitting and writing


def model_settings(w):
    return config_of(w).model(w.space)


def candidate_fits(w):
    counts = config_of(w).candidates(w.space)
    halvings = config_of(w).halvings(w.space)
    return filled(rules.fit_candidate.output.result, w, n_patterns=counts, total=halvings)


def candidate_folds(w):
    config = config_of(w)
    folds = config["selection.folds"] if config["selection.rule"] == "cv" else 0
    values = {"n_patterns": config.candidates(w.space), "number": range(folds), "total": folds}
    return filled(rules.validate_candidate.output.result, w, **values)


def subsamples(w):
    jobs = batches(config_of(w)["consensus.resamples"], 3 * TASKS_PER_JOB)
    return filled(rules.resample.output.result, w, space=space_of(w.representation), tasks=jobs)


def writing_options(w):
    return {k: v for k, v in config_of(w)["output"].items() if k in ("format", "valid_correlation")}


def written_shards(w):
    shards = PLANS[w.analysis].shards
    numbers = range(shards) if shards > 1 else []
    return filled(rules.write_shard.output.folder, w, number=numbers, total=shards)


def forget_deleted_folders(marker):
    """Remove the marker file of each deleted folder of matrices, so that it is written again."""
    for name in MAIN.representations if workflow.is_main_process else ():
        if not Path("results", MAIN.name, "harmonized", name, "subjects.tsv").exists():
            Path(marker.format(analysis=MAIN.name, representation=name)).unlink(missing_ok=True)


# Evaluating and testing


def choices(w):
    spaces = map(space_of, config_of(w).representations)
    return filled(rules.select.output.choice, w, space=[*spaces])


def final_models(w):
    return {name: config_of(w).final_model(name) for name in config_of(w).representations}


def planted_replicates(w):
    numbers = range(config_of(w)["evaluation.planted_replicates"])
    return filled(rules.plant_effect.output.result, w, number=numbers)


def predicted_folds(w):
    prediction = config_of(w)["prediction"]
    values = {"outcome": range(len(prediction["outcomes"])), "number": range(prediction["folds"])}
    return filled(rules.predict_fold.output.result, w, **values)


def association_options(w):
    config = config_of(w)
    options = {k: v for k, v in config["associations"].items() if k not in ("enabled", "matrices")}
    if options["formula"] is None:
        options["formula"] = config.data["formula"]
    if options["patterns"] is None and not config["consensus.resamples"]:
        options["patterns"] = 0
    return options | {"seed": config["seed"]}


def association_sources(w):
    """List only what the tests use, so that those of raw matrices need not wait for a fit."""
    sources = {"stable": [], "fitted": []}
    if association_options(w)["patterns"] is None:
        sources["stable"] = of_the_lead(rules.consensus.output.tables)(w)
    if sources["stable"] or config_of(w)["associations.matrices"] == "harmonized":
        sources["fitted"] = of_the_lead(rules.fit_everyone.output.fitted)(w)[0]
    return sources


def simulation_batches(w):
    total, size = (MAIN["simulations"][w.study][key] for key in ("replicates", "batch_size"))
    return [
        filled(rules.simulate_batch.output.result, w, start=start, stop=min(start + size, total))[0]
        for start in range(0, total, size)
    ]


# The targets


def of_each_analysis(files, wanted=lambda config: True):
    """List files for each `wanted` analysis, with each of its representations or spaces."""
    found = []
    for name, plan in PLANS.items():
        if wanted(plan.config):
            values = {"representation": plan.config.representations, "space": plan.config.spaces}
            found += expand(files, analysis=name, **values)
    return [*dict.fromkeys(found)]
