# This repeats workflow/Snakefile, since an included file cannot set the default target.


include: "workflow/rules/stages.smk"


rule all:
    default_target: True
    input:
        RESULT_FILES,
