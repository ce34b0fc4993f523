# Use this with `snakemake --profile workflow/profiles/slurm` or `slacc run --profile slurm`.
# Add your account and partition with --default-resources; see docs/cluster.md.
executor: slurm
jobs: 100
cores: 1          # Each SLURM job has one core, so a group runs its members in turn.
local-cores: 4    # Downloads and small tables use these, on the node where Snakemake runs.
retries: 2        # Each retry doubles the memory and the time.
latency-wait: 60
rerun-incomplete: true
# This omits source-cache, which is in the home folder. Many clusters let no job write there.
shared-fs-usage: [persistence, input-output, software-deployment, software-deployment-cache, sources, storage-local-copies]

# A SLURM job costs more to start than most of these take, so several share one.
groups:
  parcellate: parcellate
  connectivity: prepare
  regions: prepare
  describe_study: report
  fit_candidate: candidates
  validate_candidate: folds
  evaluate_split: splits
  resample: resamples
  paper_tests: tests
  plant_effect: planted
  predict_fold: predictions
  fit_everyone: everyone
  harmonize_everyone: written
  figures: report
  report: report
group-components:
  parcellate: 10
  prepare: 3
  candidates: 8
  folds: 10
  splits: 4
  resamples: 4
  everyone: 3
  written: 3
  tests: 2
  planted: 4
  predictions: 4
