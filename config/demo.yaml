# A synthetic cohort of 5 sites and 30 regions. It needs no network, and takes under two minutes.
source: demo

selection:
  rule: stability
  candidates: [3, 6, 14, 24]
  halvings: 3

evaluation:
  splits: 8
  permutations: 1000
