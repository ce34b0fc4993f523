# Say which files and derived settings each job needs.

# Starting a job costs as much as a small task, so a job of a small study runs several.
SMALL_STUDY = MAIN.source != "study" or len(PLANS[MAIN.name].subjects) <= 300
TASKS_PER_JOB = {"abide": 5}.get(MAIN.source, 4) if SMALL_STUDY else 1


def filled(files, wildcards, **values):
    """Fill in a rule's output with a job's wildcards, and with each of the further `values`."""
    return expand(files, **{**wildcards, **values})


def batches(count, size=TASKS_PER_JOB):
    """Share numbered tasks among jobs, and name each job by its tasks, as in "0+1+2"."""
    return ["+".join(map(str, range(count)[at : at + size])) for at in range(0, count, size)]


# A variant takes a working file from the first analysis that reads the same scans, and agrees with
# it in the further settings that the file depends on.
EDGES = ("connectivity",)
FITS = (*EDGES, "design", "model")
CHOSEN_FITS = (*FITS, "selection")
WRITTEN = (
    *CHOSEN_FITS,
    "output.harmonization",
    "output.reference_site",
    "output.valid_correlation",
)


def shared(file, w, settings=(), **values):
    """Fill in a rule's output as `filled` does, but for the first analysis that would make it too."""

    def key(config):
        reading = config.listing, config.reading, config.terms, config.data["min_site_size"]
        further = [config.design if each == "design" else config[each] for each in settings]
        return reading, config.data.get("allow_missing"), further

    first = next(name for name, plan in PLANS.items() if key(plan.config) == key(config_of(w)))
    return filled(file, w, analysis=first, **values)


def of_each_representation(files):
    return lambda w: filled(files, w, representation=config_of(w).representations)


def of_each_space(files):
    return lambda w: filled(files, w, space=config_of(w).spaces)


def of_the_lead(files):
    return lambda w: filled(files, w, representation=config_of(w).lead)


# Reading


# The wildcard `setup` stands for an atlas and a way to clean images, and `scan` for an image.
IMAGE_PLANS = {name: plan for name, plan in PLANS.items() if plan.config.kind == "image"}
SETUPS = {plan.setup: plan for plan in IMAGE_PLANS.values()}


def plan_with(scan):
    return next(plan for plan in IMAGE_PLANS.values() if scan in plan.subjects)


def subject_of(w):
    return plan_with(w.scan).subjects[w.scan]


def scan_lists(w):
    names = [name for name, plan in IMAGE_PLANS.items() if plan.setup == w.setup]
    return expand(rules.list_scans.output.result, analysis=names)


def parcellated(plan):
    return expand(rules.parcellate.output.scan, setup=plan.setup, scan=plan.subjects)


def scan_parts(w):
    """List the parcellated images, or the shards of a large study, or nothing."""
    plan = PLANS[w.analysis]
    if plan.config.kind == "image":
        return parcellated(plan)
    shards = 0 if plan.shards == 1 or plan.config.data.get("stack") else plan.shards
    return filled(rules.read_shard.output.shard, w, number=range(shards), total=shards)


def the_cohort(w):
    return shared(rules.read_scans.output.result, w)[0]


def the_matrices(w):
    return shared(rules.read_scans.output.matrices, w)[0]


def reading_warnings(w):
    return shared(rules.read_scans.output.warnings, w)


def region_tables(w):
    demo = MAIN.source == "demo" and f"results/{MAIN.name}/synthetic-data/regions.tsv"
    return [Path(table).expanduser() for table in (demo, config_of(w)["regions"]) if table]


# Fitting and writing


def space_in(w):
    """Return the space of a job, or of its representation. Spectral shares that of Fisher z."""
    return w.get("space") or space_of(w["representation"])


def the_edges(w):
    return shared(rules.connectivity.output.edges, w, EDGES, space=space_in(w))[0]


def choice_in(space, w):
    """Find the file with the number of patterns. A fixed number need not wait for any fit."""
    if fixed := config_of(w).fixed(space):
        return filled(rules.fix_patterns.output.choice, w, n_patterns=fixed)[0]
    return filled(rules.select.output.choice, w, space=space)[0]


def the_choice(w):
    return choice_in(space_in(w), w)


def the_choices(w):
    return [choice_in(space_of(name), w) for name in config_of(w).representations]


def model_settings(w):
    return config_of(w).model(w.space)


def candidate_fits(w):
    counts = config_of(w).candidates(w.space)
    halvings = config_of(w).halvings(w.space)
    return shared(rules.fit_candidate.output.result, w, FITS, n_patterns=counts, total=halvings)


def candidate_folds(w):
    config = config_of(w)
    folds = config["selection.folds"] if config["selection.rule"] == "cv" else 0
    values = {"n_patterns": config.candidates(w.space), "number": range(folds), "total": folds}
    return shared(rules.validate_candidate.output.result, w, FITS, **values)


def subsamples(w):
    jobs = batches(config_of(w)["consensus.resamples"], 12 if SMALL_STUDY else 3)
    settings = (*CHOSEN_FITS, "consensus.method")
    return shared(rules.resample.output.result, w, settings, space=space_in(w), tasks=jobs)


def writing_options(w):
    return {k: v for k, v in config_of(w)["output"].items() if k in ("format", "valid_correlation")}


def written_shards(w):
    shards = PLANS[w.analysis].shards
    numbers = range(shards) if shards > 1 else []
    return filled(rules.write_shard.output.folder, w, number=numbers, total=shards)


# Evaluating and testing


def all_edges(w):
    return shared(rules.connectivity.output.edges, w, EDGES, space=config_of(w).spaces)


def evaluated_splits(w):
    jobs = batches(config_of(w)["evaluation.splits"])
    settings = (*WRITTEN, "evaluation.shuffled")
    return shared(rules.evaluate_split.output.result, w, settings, tasks=jobs)


def final_models(w):
    return {name: config_of(w).final_model(name) for name in config_of(w).representations}


def planted_replicates(w):
    numbers = range(config_of(w)["evaluation.planted_replicates"])
    return shared(rules.plant_effect.output.result, w, CHOSEN_FITS, number=numbers)


def predicted_folds(w):
    prediction = config_of(w)["prediction"]
    values = {"outcome": range(len(prediction["outcomes"])), "number": range(prediction["folds"])}
    return shared(rules.predict_fold.output.result, w, (*WRITTEN, "prediction"), **values)


def association_sources(w):
    """List only what the tests use, so that those of raw matrices need not wait for a fit."""
    sources = {"stable": [], "fitted": []}
    if config_of(w).testing["patterns"] is None:
        sources["stable"] = of_the_lead(rules.consensus.output.tables)(w)
    if sources["stable"] or config_of(w)["associations.matrices"] == "harmonized":
        sources["fitted"] = of_the_lead(rules.fit_everyone.output.fitted)(w)[0]
        sources["also_choice"] = choice_in(space_of(config_of(w).lead), w)
    return sources


def figure(name):
    labels = {"figure": name, "analysis": "{analysis}"}
    about = {"caption": "../report/figure.rst", "category": "Figures", "subcategory": "{space}"}
    return report(f"{RESULTS}/figures/{{space}}/{name}.png", labels=labels, **about)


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


def edges_of_each_analysis(w):
    jobs = [{"analysis": name, "space": s} for name, p in PLANS.items() for s in p.config.spaces]
    return [the_edges(each) for each in jobs]


def required(files, remedy):
    if not files:
        raise WorkflowError(f"This target has nothing to make. {remedy}")
    return files
