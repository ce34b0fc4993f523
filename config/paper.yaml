# The paper's own choices, where they differ from the defaults. Its simulations take hours.
name: paper

selection:
  fixed:
    fisher-z: 73
    matrix-log: 41

simulations:
  estimation:
    replicates: 1000
    batch_size: 50
  selection:
    replicates: 200
    batch_size: 5
  initialization:
    replicates: 500
    batch_size: 50
