# Every setting, with its default: the paper's ABIDE analysis. Edit this file, or put just your
# changes in another and pass it with --configfile. Write 1.0e-6, since YAML reads 1e-6 as text.

source: abide  # abide, study (your own table) or demo (synthetic)
name: null     # results go to results/<name>/; null means the name of the source
seed: 0        # draws the splits, folds, permutations, the demo and the simulations
strict: false  # stop at a warning about the study
scans_per_job: 1000  # a larger study is read and written by several jobs, with the same results

cluster:
  # The most time that a job or a group of jobs may ask for. The limit of a SLURM partition is found
  # without it; set it for any other limit, such as that of your account.
  max_minutes: null

abide:
  # A URL, or a local folder with the same layout.
  source: https://s3.amazonaws.com/fcp-indi/data/Projects/ABIDE_Initiative
  pipeline: cpac           # ccs, cpac, dparsf or niak
  strategy: filt_noglobal  # filt_global, filt_noglobal, nofilt_global or nofilt_noglobal
  atlas: ho                # aal, cc200, cc400, dosenbach160, ez, ho or tt
  # timeseries, or image to parcellate func_preproc with the ho atlas. That downloads about
  # 90 GB, though each image is deleted once it has been used.
  input: timeseries
  allow_missing: false     # leave out a subject whose file cannot be had, in place of stopping
  max_mean_fd: 0.2         # subjects who moved this much or more are excluded, in mm
  merge_sites:             # SITE_ID: site. To undo a merge, map the id to itself.
    LEUVEN_1: LEUVEN
    LEUVEN_2: LEUVEN
    UCLA_1: UCLA
    UCLA_2: UCLA
    UM_1: UM
    UM_2: UM
  min_site_size: 10        # smaller sites are excluded, which removes CMU
  drop_regions: null       # null drops 3455, a two-voxel artefact, from ho and nothing elsewhere
  # The covariate effects to keep. Use age, sex, diagnosis, or any column of the phenotype table
  # that you list under extra_covariates; subjects who lack one are excluded.
  formula: age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis
  extra_covariates: []

# Your own data, with `source: study`. docs/own-data.md describes the files.
study:
  table: null              # a row for each subject; paths in it are relative to it
  subject_column: subject
  site_column: site
  path_column: path
  path_pattern: null       # in place of a path column, such as "sub-{subject}/func/*_relmat.tsv";
                           # with {session} or {run} in it, each match is a scan
  # timeseries, correlation, fisher-z, partial-correlation, covariance, sparse, counts, symmetric or
  # image. auto tells the first two apart.
  input: auto
  symmetrize: false        # average each matrix with its transpose, as probabilistic tractography needs
  encoding: null           # of text that is not Unicode, such as cp1250
  na_values: []            # codes that mark a missing covariate, such as [-9999]
  variable: null           # which array, block or column, of files that hold several
  stack: null              # one file that holds everyone, in place of the path column
  edge_order: null         # of edge vectors without names: lower or upper; see docs/formats.md
  orientation: null        # of series: time-by-regions or regions-by-time; null goes by their labels
  region_names: null       # the atlas's table of indices and names, for files that lack names
  formula: null            # the covariate effects to keep; null means every other column
  drop_regions: []         # by name, or by number from 1 if the files have no names
  skip_incomplete: true    # exclude a subject who lacks a region, an edge or a covariate; false stops instead
  missing: error           # keep leaves missing regions and edges missing, and excludes nobody for them
  min_site_size: 1         # sites with fewer people are excluded

demo:
  n_subjects: 200

# For `input: image`.
images:
  atlas: null              # a 3D label image, in the space of your images
  min_coverage: 0.5        # the share of each region that must have signal
  confounds_pattern: null  # in place of a `confounds` column in the table
  confound_columns: []     # those to regress out, or patterns such as "cosine*"; empty means all
  confound_strategy: null  # for fMRIPrep's table: simple, scrubbing or compcor, each also with +gsr
  mask_pattern: null       # each image's brain mask, or one for all; null finds fMRIPrep's

# For the report: a table with the column region, and any of name, network, x, y and z.
# An atlas's own table, as XCP-D and HALFpipe have it, will do.
regions: null

download:
  cache: resources/abide   # finished files stay here, and are not fetched again
  connections: 8
  retries: 4
  timeout: 30              # seconds without a byte before a download counts as stalled

connectivity:
  # Each gets a folder under harmonized/. They apply to correlations, series and images; any other
  # kind of input has one representation of its own.
  representations: [fisher-z, matrix-log, spectral]
  # Added to the eigenvalues. Band-passed or short series give matrices of low rank, whose
  # logarithm this value then rules. The paper's is kept; try 1.0e-3 for a gentler one.
  log_offset: 1.0e-10

model:
  center: null     # subtract each edge's training mean; null does, as the paper, except for matrix-log
  penalty: null    # null means log n; 0 gives dense patterns
  tau: null        # null means the paper's 0.5 sqrt(log(V L) / n); larger is sparser
  threshold: true  # false solves the paper's objective as written, which is slow and dense
  max_iter: 500
  tol: 0.003       # log-likelihood gained per iteration and free parameter

# The number of patterns, L. Candidates that are not below the number of regions are skipped.
selection:
  rule: bic        # bic, ebic, cv, stability or fixed; on a large study, BIC takes the largest
  candidates: [10, 20, 30, 41, 55, 73, 90]
  fixed: null      # for `rule: fixed`: one number, or one for each representation; spectral
                   # has the patterns of fisher-z, and so its number
  gamma: 0.5       # for ebic
  folds: 5         # for cv
  halvings: 2      # for stability; under another rule its curve is shown beside BIC, unless this is 0

# The patterns that recur when the people are resampled.
consensus:
  resamples: 12    # each three leave every person out once; 0 skips this
  method: auto     # refit, rotation, or auto to try both

evaluation:
  splits: 10
  test_fraction: 0.3
  permutations: 10000     # of MDMR, on the first split
  shuffled: true          # repeat each split with shuffled site labels, which doubles its time
  planted_replicates: 10  # for the target `planted`

# For everyone's model and matrices. The evaluation always reports both maps.
output:
  format: tsv               # or npy, which is quicker, and a third of the size
  harmonization: pooled     # pooled is this project's map, and paper the published one
  reference_site: null      # harmonize towards this site, and leave its data unchanged
  valid_correlation: false  # make each matrix positive semidefinite, as spectral's always are

# For the target `simulations`. A job runs batch_size replicates, which never changes a result.
simulations:
  estimation:
    replicates: 20
    batch_size: 10
    sample_sizes: [100, 200, 300, 400, 500]
  selection:
    replicates: 4
    batch_size: 1
    sample_sizes: [100, 200, 300, 400, 500]
  initialization:
    replicates: 10
    batch_size: 10
    sample_sizes: [100, 200, 300]
