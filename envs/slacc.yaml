# The dependencies of the jobs, in versions with which the demo is tested. The slacc package itself
# comes from where Snakemake was started.
#
# Each package names its channel, so that none comes from a channel in the user's own settings.
# Listing `nodefaults` would not do: current versions of conda try to fetch it.
channels:
  - conda-forge
dependencies:
  - conda-forge::python=3.11
  - conda-forge::pip
  - conda-forge::formulaic=1.2.2
  - conda-forge::h5py=3.16.0
  - conda-forge::jinja2=3.1.6
  - conda-forge::joblib=1.6.0
  - conda-forge::jsonschema=4.26.0
  - conda-forge::matplotlib-base=3.11.2
  - conda-forge::nibabel=5.4.2
  - conda-forge::nilearn=0.13.1
  - conda-forge::numpy=2.4.6
  - conda-forge::openpyxl=3.1.5
  - conda-forge::orjson=3.12.0
  - conda-forge::pandas=3.0.6
  - conda-forge::psutil=7.2.2
  - conda-forge::pyyaml=6.0.3
  - conda-forge::requests=2.34.2
  - conda-forge::rich=15.0.0
  - conda-forge::scikit-learn=1.9.1
  - conda-forge::scipy=1.17.1
  - conda-forge::statsmodels=0.15.0
  - conda-forge::threadpoolctl=3.7.0
  - conda-forge::urllib3=2.8.0
  - pip:
      - mat-io==1.0.2
      - neuroCombat==0.2.12
      - neuroHarmonize==2.4.5
