# slacc.pipeline.config.read_schema adds the options of slacc/options.py to the sections study,
# images, output, associations and norms, and the representations to selection.fixed.
$schema: https://json-schema.org/draft/2020-12/schema
description: config/config.yaml explains each setting.
type: object
additionalProperties: false
properties:
  source: {enum: [abide, study, demo]}
  name: {type: [string, 'null'], pattern: '^[A-Za-z0-9][A-Za-z0-9_.-]*$'}
  seed: {type: integer, minimum: 0}
  allow: {type: array, items: {type: string}}
  overwrite: {type: boolean}
  strict: {type: boolean}
  where: {type: array, items: {type: string}}
  variants:
    type: object
    propertyNames: {type: string, pattern: '^(?!main$)[A-Za-z0-9][A-Za-z0-9_.-]*$'}
    additionalProperties: {type: object}
  scans_per_job: {type: integer, minimum: 1}
  cluster:
    type: object
    additionalProperties: false
    properties:
      max_minutes: {type: [integer, 'null'], minimum: 1}
  abide:
    type: object
    additionalProperties: false
    properties:
      source: {type: string, minLength: 1}
      pipeline: {enum: [ccs, cpac, dparsf, niak]}
      strategy: {enum: [filt_global, filt_noglobal, nofilt_global, nofilt_noglobal]}
      atlas: {enum: [aal, cc200, cc400, dosenbach160, ez, ho, tt]}
      input: {enum: [timeseries, image]}
      allow_missing: {type: boolean}
      max_mean_fd: {type: number, exclusiveMinimum: 0}
      merge_sites: {type: object, additionalProperties: {type: string, minLength: 1}}
      min_site_size: {type: integer, minimum: 1}
      drop_regions: {type: [array, 'null'], items: {type: [string, integer]}}
      formula: {type: [string, 'null']}
      remove: {type: [string, 'null']}
      fit_on: {type: [string, 'null']}
      extra_covariates: {type: array, items: {type: string, minLength: 1}}
  study:
    type: object
    additionalProperties: false
    properties:
      table: {type: [string, 'null']}
      formula: {type: [string, 'null']}
      remove: {type: [string, 'null']}
      fit_on: {type: [string, 'null']}
      min_site_size: {type: integer, minimum: 1}
  demo:
    type: object
    additionalProperties: false
    properties:
      n_subjects: {type: integer, minimum: 50, maximum: 9999}
  images:
    type: object
    additionalProperties: false
  regions: {type: [string, 'null']}
  download:
    type: object
    additionalProperties: false
    properties:
      cache: {type: string, minLength: 1}
      connections: {type: integer, minimum: 1, maximum: 32}
      retries: {type: integer, minimum: 0, maximum: 10}
      timeout: {type: number, exclusiveMinimum: 0}
  connectivity:
    type: object
    additionalProperties: false
    properties:
      representations: {type: [array, 'null'], items: {enum: [fisher-z, matrix-log, spectral]}, minItems: 1, uniqueItems: true}
      log_offset: {type: number, exclusiveMinimum: 0}
  model:
    type: object
    additionalProperties: false
    properties:
      center: {type: [boolean, 'null']}
      penalty: {type: [number, 'null'], minimum: 0}
      tau: {type: [number, 'null'], exclusiveMinimum: 0}
      threshold: {type: boolean}
      max_iter: {type: integer, minimum: 1}
      tol: {type: number, minimum: 0}
  selection:
    type: object
    additionalProperties: false
    properties:
      rule: {enum: [null, bic, ebic, cv, stability, fixed]}
      candidates: {type: [array, 'null'], items: {type: integer, minimum: 1}, uniqueItems: true}
      fixed:
        type: [integer, object, 'null']
        minimum: 1
        additionalProperties: false
      gamma: {type: number, minimum: 0, maximum: 1}
      folds: {type: integer, minimum: 2}
      halvings: {type: integer, minimum: 0}
  consensus:
    type: object
    additionalProperties: false
    properties:
      resamples: {type: integer, minimum: 0}
      method: {enum: [auto, refit, rotation]}
  evaluation:
    type: object
    additionalProperties: false
    properties:
      splits: {type: integer, minimum: 1}
      test_fraction: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
      permutations: {type: integer, minimum: 1}
      distance: {enum: [euclidean, correlation, manhattan]}
      shuffled: {type: boolean}
      planted_replicates: {type: integer, minimum: 1}
  prediction:
    type: object
    additionalProperties: false
    properties:
      outcomes: {type: array, items: {type: string, minLength: 1}, uniqueItems: true}
      folds: {type: integer, minimum: 2}
      bootstraps: {type: integer, minimum: 100}
  output:
    type: object
    additionalProperties: false
    properties:
      harmonization: {enum: [pooled, paper]}
      reference_site: {type: [string, integer, 'null']}
  associations:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      matrices: {enum: [harmonized, raw]}
  norms:
    type: object
    additionalProperties: false
    properties:
      controls: {type: [string, 'null']}
  simulations:
    type: object
    additionalProperties: false
    properties:
      estimation:
        type: object
        additionalProperties: false
        properties:
          replicates: {type: integer, minimum: 1}
          batch_size: {type: integer, minimum: 1}
          sample_sizes: {type: array, items: {type: integer, minimum: 20}, minItems: 1, uniqueItems: true}
      selection:
        type: object
        additionalProperties: false
        properties:
          replicates: {type: integer, minimum: 1}
          batch_size: {type: integer, minimum: 1}
          sample_sizes: {type: array, items: {type: integer, minimum: 20}, minItems: 1, uniqueItems: true}
      initialization:
        type: object
        additionalProperties: false
        properties:
          replicates: {type: integer, minimum: 1}
          batch_size: {type: integer, minimum: 1}
          sample_sizes: {type: array, items: {type: integer, minimum: 20}, minItems: 1, uniqueItems: true}
