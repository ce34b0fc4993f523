# Write the harmonized matrices of all scans.


use rule step as write_shard with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
        fitted=rules.fit_everyone.output.fitted,
        also_choice=the_choice,
    output:
        folder=temp(directory(f"{WORK}/written/{{representation}}-{{number}}-of-{{total}}")),
    log:
        f"{LOGS}/write_shard/{{representation}}-{{number}}-of-{{total}}.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(10, 60, one_shard),
    params:
        step="fit_steps.write_shard",
        shard=integer("number"),
        shards=integer("total"),
        output=writing_options,


# Snakemake deletes an output folder before its job and after a failure, with any file of the user's.
# So the folder is a parameter, and the job's list of warnings stands for it as the output.
use rule step as harmonize_everyone with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
        fitted=rules.fit_everyone.output.fitted,
        also_choice=the_choice,
        earlier_warnings=[rules.check_study.output.warnings, rules.fit_everyone.output.warnings],
        shards=written_shards,
    output:
        warnings=f"{WORK}/warnings/written-{{representation}}.txt",
    log:
        f"{LOGS}/harmonize_everyone/{{representation}}.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(10, 60, one_shard),
    params:
        step="fit_steps.harmonize_everyone",
        folder=lambda w: Path("results", w.analysis, "harmonized", w.representation),
        output=writing_options,
        overwrite=untracked("overwrite"),
        allow=setting("allow"),
        strict=setting("strict"),


# This lets the folder be a target, or the input of a user's rule. Nothing runs, so nothing is deleted.
rule harmonized:
    input:
        rules.harmonize_everyone.output.warnings,
    log:
        f"{RESULTS}/harmonized/{{representation}}",
