# The analysis of ABIDE, beside two that a reviewer might ask for. docs/rerun.md explains them.
variants:
  # A stricter limit on motion than the paper's 0.2 mm.
  still:
    where: ["func_mean_fd<0.15"]
  # Without the largest site.
  without-nyu:
    where: ["site!=NYU"]
