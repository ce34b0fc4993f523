# The dependencies of the jobs. The slacc package itself comes from where Snakemake was started.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
