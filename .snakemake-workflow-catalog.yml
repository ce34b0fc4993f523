usage:
  mandatory-flags:
    desc: >-
      Install this repository with pip beside Snakemake first, since the rules import its package.
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true
