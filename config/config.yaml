# Every setting of the workflow, with its default. The defaults run the paper's analysis of ABIDE.
# Edit this file, or put only your changes in another file and pass it with --configfile.
# The comment above each key is also its entry in the manual's reference.

# The data to analyse: abide, study (your own table) or demo (synthetic data).
source: abide
# Results go to results/<name>/. With null, the name is that of the source.
name: null
# The random seed of the splits, folds, permutations, simulations and the demo.
seed: 0
# The stops to override, such as [values=age]. A stop's message ends with its entry.
allow: []
# Replace results under this name that came from another source or table.
overwrite: false
# Stop at a note about the study too.
strict: false
# Keep only the scans that meet all of these conditions, such as ["site!=NYU", "age>=18"]. They may
# name any column of your table or of ABIDE's, and cohort.tsv lists the other scans.
where: []
# Further analyses by name, each with the settings that differ, such as
# {still: {where: ["mean_fd<0.15"]}}. docs/rerun.md explains how they are compared.
variants: {}
# A study with more scans than this is read and written by several jobs. The results are the same.
scans_per_job: 1000
# A table that describes the regions in the report. It has the column region, and any of name,
# network, x, y and z. The atlas tables of XCP-D and HALFpipe work as they are. An atlas image gives
# the positions instead.
regions: null

# Your own data, used with `source: study`. docs/own-data.md describes the files.
study:
  # The subjects table, with a row for each scan. Paths in it are relative to the table.
  table: null
  # The column of the table that holds the participants' ids.
  subject_column: subject
  # The column that holds the sites.
  site_column: site
  # The column that holds the paths of the files.
  path_column: path
  # A pattern that replaces the path column, such as "sub-{subject}/func/*_relmat.tsv". Any column
  # or BIDS entity may stand in braces. With an entity such as {session}, each match is a scan.
  path_pattern: null
  # The kind of value in the files. With auto, time series and correlations are recognized, as are
  # files that say what they hold. Use counts for streamlines, sparse where 0 means that there is
  # no edge, covariance also for precisions, and symmetric for any other measure.
  input: auto
  # Average each matrix with its transpose, as probabilistic tractography needs.
  symmetrize: false
  # The text encoding of the input files if it is not Unicode, such as cp1250.
  encoding: null
  # Codes that mark a missing covariate, such as [-9999].
  na_values: []
  # The array, block or column to read from files that hold several.
  variable: null
  # One file that holds all scans. It replaces the path column.
  stack: null
  # The order of the edges in vectors that have no names: lower or upper. See docs/formats.md.
  edge_order: null
  # The layout of time series: time-by-regions or regions-by-time. With null, their labels decide.
  orientation: null
  # The atlas's table of indices and names, for files that have no region names.
  region_names: null
  # The covariate effects to keep, such as "age + sex". With null, every other column is kept, and
  # the run stops if one other than age or sex differs clearly between sites.
  formula: null
  # The covariate effects to take out, such as mean_fd. A null formula leaves out their columns.
  remove: null
  # Learn the sites only from the scans that meet a condition, such as "group=control", and
  # harmonize everyone. The evaluation uses only those scans too.
  fit_on: null
  # Regions to leave out, by name, or by number from 1 if the files have no names.
  drop_regions: []
  # Exclude a scan whose file, id, region, edge or covariate is missing. With false, the run stops.
  skip_incomplete: false
  # With keep, missing regions and edges stay missing, and no scan is excluded because of them.
  missing: error
  # Sites with fewer participants than this are excluded.
  min_site_size: 1

# How 4D images are parcellated, with `input: image`.
images:
  # A 3D label image, in the same space as your images.
  atlas: null
  # The share of a region's voxels that must have signal.
  min_coverage: 0.5
  # A path pattern for the confounds files. It replaces the table's column `confounds`.
  confounds_pattern: null
  # The confounds to regress out, as names or as patterns such as "cosine*". Without any of these
  # and without a strategy, all columns are regressed out, unless the file is fMRIPrep's.
  confound_columns: []
  # A set of fMRIPrep's confounds: simple, scrubbing or compcor. Add +gsr for the global signal.
  # Give none if the images need no cleaning.
  confound_strategy: null
  # Filter out the frequencies below this one, in Hz, such as 0.01.
  high_pass: null
  # Filter out the frequencies above this one, in Hz, such as 0.1.
  low_pass: null
  # A path pattern for each image's brain mask, or one mask for all. With null, fMRIPrep's is used.
  mask_pattern: null

# The ABIDE data, used with `source: abide`.
abide:
  # A URL, or a local folder with the same layout.
  source: https://s3.amazonaws.com/fcp-indi/data/Projects/ABIDE_Initiative
  # The preprocessing pipeline: ccs, cpac, dparsf or niak.
  pipeline: cpac
  # Whether the data were band-pass filtered, and whether the global signal was regressed out:
  # filt_global, filt_noglobal, nofilt_global or nofilt_noglobal.
  strategy: filt_noglobal
  # The atlas: aal, cc200, cc400, dosenbach160, ez, ho (Harvard-Oxford) or tt.
  atlas: ho
  # With timeseries, the regions' time series are used. With image, the func_preproc images are
  # parcellated with the ho atlas. That downloads about 90 GB, and deletes each image after use.
  input: timeseries
  # Exclude a participant whose file cannot be obtained. With false, the run stops.
  allow_missing: false
  # Participants whose mean framewise displacement is this or more, in mm, are excluded.
  max_mean_fd: 0.2
  # Sites to merge, each as `SITE_ID: site`. To undo a merge, give the id itself as the site.
  merge_sites:
    LEUVEN_1: LEUVEN
    LEUVEN_2: LEUVEN
    UCLA_1: UCLA
    UCLA_2: UCLA
    UM_1: UM
    UM_2: UM
  # Sites with fewer participants than this are excluded. The default excludes CMU.
  min_site_size: 10
  # Regions to leave out. With null, only label 3455 of ho is dropped, an artefact of two voxels.
  drop_regions: null
  # The covariate effects to keep. Use age, sex, diagnosis, or any of the extra_covariates.
  formula: age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis
  # The covariate effects to take out. For func_mean_fd, list it in extra_covariates too.
  remove: null
  # Learn the sites only from the scans that meet a condition, such as "diagnosis=control". The
  # formula must then leave out that column.
  fit_on: null
  # Other columns of the phenotype table to read. Participants without a value are excluded.
  extra_covariates: []

# How ABIDE's files are downloaded.
download:
  # Finished files stay in this folder, and are not downloaded again.
  cache: resources/abide
  # The number of files to download at the same time.
  connections: 8
  # How many times a failed download is tried again.
  retries: 4
  # A download counts as stalled after this many seconds without data.
  timeout: 30

# The synthetic study, used with `source: demo`.
demo:
  # The number of participants.
  n_subjects: 200

# How correlations are modelled.
connectivity:
  # Any of spectral, fisher-z and matrix-log. Each gets a folder under harmonized/. With null, your
  # own study gets spectral, and ABIDE and the demo also get the paper's other two. They apply to
  # correlations, time series and images. Any other kind of input has one of its own.
  representations: null
  # This is added to the eigenvalues before the matrix logarithm. Short or band-passed time series
  # give matrices of low rank, and it then dominates their logarithm. The default is the paper's
  # value, and 1.0e-3 has less influence.
  log_offset: 1.0e-10

# The settings of the fit.
model:
  # Subtract each edge's mean in the training data. With null, this is done except for matrix-log,
  # as in the paper.
  center: null
  # The weight of the sparsity penalty. With null it is log n, and 0 gives dense patterns.
  penalty: null
  # Where the penalty is truncated. A larger value gives sparser patterns. With null it is the
  # paper's 0.5 sqrt(log(V L) / n).
  tau: null
  # Set loadings below tau to zero. With false, the paper's objective is solved as written, which
  # is slow and gives dense patterns.
  threshold: true
  # The largest number of iterations.
  max_iter: 500
  # The fit stops when an iteration gains less than this, in log-likelihood per free parameter.
  tol: 0.003

# How the number of patterns, L, is chosen.
selection:
  # The criterion: bic, ebic, cv, stability or fixed. With null it is fixed if `fixed` is given, and
  # otherwise bic. On a large study, BIC takes the largest L.
  rule: null
  # The numbers of patterns to compare. With null they are 10, 20, 30, 41, 55, 73 and 90, or none if
  # L is fixed. Any that is not below the number of regions is skipped.
  candidates: null
  # A fixed L, as one number or as one for each representation. spectral has the same patterns as
  # fisher-z, and so the same number.
  fixed: null
  # The weight of the extra penalty in the extended BIC.
  gamma: 0.5
  # The number of folds for cross-validation.
  folds: 5
  # How many times the study is split in half for the stability criterion. Under another rule, the
  # report shows that criterion beside BIC, unless this is 0.
  halvings: 2

# The search for stable patterns, which recur when the participants are resampled.
consensus:
  # The number of subsamples, each with two thirds of the participants. With 0, there is no search.
  resamples: 12
  # How a subsample's patterns are found: refit, rotation, or auto to try both.
  method: auto

# The comparison of harmonization methods on held-out participants.
evaluation:
  # The number of random splits into training and held-out participants.
  splits: 10
  # The share of the participants that each split holds out.
  test_fraction: 0.3
  # The number of permutations for multivariate distance matrix regression, on the first split.
  permutations: 10000
  # The distance between scans in that test: euclidean as in the paper, correlation or manhattan.
  distance: euclidean
  # Repeat each split with shuffled site labels. This doubles its time.
  shuffled: true
  # The number of replicates for the target `planted`.
  planted_replicates: 10

# Whether harmonizing helps to predict an outcome at sites that were left out of the fit.
prediction:
  # The columns to predict, such as [diagnosis, age]. With none, nothing is predicted.
  outcomes: []
  # The number of groups into which the sites are divided. Each group is left out once.
  folds: 4
  # The number of bootstrap samples for the intervals.
  bootstraps: 2000

# The model that is fitted to all participants, and the matrices that it writes.
output:
  # The file format: tsv, txt, npy, bids or cifti with a file for each scan, or npz, mat or table
  # with all scans in one file. npy is quicker than tsv, and a third of its size.
  format: tsv
  # The harmonization method: pooled is this project's, and paper is the published one.
  # The evaluation always reports both.
  harmonization: pooled
  # Harmonize towards this site, and leave its data unchanged.
  reference_site: null
  # Make each correlation matrix positive semidefinite. Those of spectral always are.
  valid_correlation: false

# The tests of `slacc associate`, with results in associations/. docs/edges.md describes them.
associations:
  # Run the tests with the default target. The target `associate` runs them in any case.
  enabled: false
  # The terms to test, such as "diagnosis + age". They may name any column of your table. With
  # null, they are the terms of the model's formula.
  formula: null
  # The matrices to test: harmonized, in the representation that the report recommends, or raw.
  # Site is in the model for both.
  matrices: harmonized
  # The level of a category that the others are compared with, such as [group=control]. By default,
  # it is the first in sorted order.
  reference: []
  # Compare every pair of a category's levels. A term's comparisons are corrected together.
  pairwise: false
  # Write each scan's mean connectivity and graph measures to measures.tsv, and test them.
  measures: false
  # The column that names each participant's family. With null, a column with a name such as
  # family_id is used. With none, all participants are taken to be unrelated.
  family: null
  # The terms to estimate from the differences between participants, although they also change
  # between their scans, such as [age].
  between: []
  # The terms to estimate from the changes within participants, even if they hardly change.
  within: []
  # The number of random sign flips for the family-wise p-values, from 100 to 100,000.
  permutations: 5000
  # The two-sided p-value that an edge must pass to join a component of the network-based statistic.
  threshold: 0.001
  # The distance between scans, for the test of the whole connectome: euclidean, correlation,
  # manhattan, or none to skip that test.
  distance: euclidean
  # With auto, correlations are tested as Fisher z, counts as square roots, and sparse values where
  # they are not zero. With as-given, the values are not transformed.
  scale: auto
  # With null, the stable patterns of the report are tested. With a number, they are searched for
  # anew with that many patterns in each fit. With 0, no pattern is tested.
  patterns: null

# The target `norms`, which compares each other scan with the controls. docs/norms.md describes it.
norms:
  # The condition for the controls, such as "diagnosis=control".
  controls: null
  # The covariates that the norms follow. They may name any column of your table. With null, they
  # are the terms of the model's formula that do not read the column of `controls`.
  formula: null
  # The number of patterns in each fit of the search for stable patterns. With 0, none is scored.
  # With null it is 20, or half the number of regions if that is smaller.
  patterns: null

# Limits of a computing cluster.
cluster:
  # The most time that a job or a group of jobs may request. The limit of a SLURM partition is
  # found automatically. Set this for any other limit, such as that of your account.
  max_minutes: null

# The paper's simulation studies, for the target `simulations`.
simulations:
  # Simulation 1 measures the error of the estimates.
  estimation:
    # The number of replicates for each sample size and scenario.
    replicates: 20
    # The number of replicates in one job. It never changes a result.
    batch_size: 10
    # The numbers of participants.
    sample_sizes: [100, 200, 300, 400, 500]
  # Simulation 2 compares the criteria that choose the number of patterns.
  selection:
    # The number of replicates for each sample size and scenario.
    replicates: 4
    # The number of replicates in one job.
    batch_size: 1
    # The numbers of participants.
    sample_sizes: [100, 200, 300, 400, 500]
  # This study compares the ways to start the solver.
  initialization:
    # The number of replicates for each sample size and scenario.
    replicates: 10
    # The number of replicates in one job.
    batch_size: 10
    # The numbers of participants.
    sample_sizes: [100, 200, 300]
