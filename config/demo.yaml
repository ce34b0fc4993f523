# A synthetic cohort of 5 sites and 30 regions. It needs no network, and takes about a minute.
source: demo

selection:
  candidates: [6, 14, 24]

evaluation:
  splits: 3
  permutations: 1000
