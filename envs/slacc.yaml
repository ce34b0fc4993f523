# The dependencies of the jobs. The slacc package itself comes from where Snakemake was started.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - formulaic>=1.1,<2
      - h5py>=3.11
      - jinja2>=3.1
      - joblib>=1.4
      - jsonschema>=4.18
      - matplotlib>=3.9
      - neuroHarmonize==2.4.5
      - neuroCombat==0.2.12
      - statsmodels>=0.14.2
      - nibabel>=5.2
      - nilearn>=0.13,<0.14
      - numpy>=2
      - openpyxl>=3.1
      - pandas>=2.2.2
      - pyyaml>=6
      - requests>=2.32
      - rich>=13
      - scikit-learn>=1.6
      - scipy>=1.13
      - threadpoolctl>=3.5
      - urllib3>=2.2
