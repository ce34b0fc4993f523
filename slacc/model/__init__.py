"""The SLACC model of Zhang, Tuzhilina and Park (2026). It takes and returns arrays.

Start with `estimator.py`, which calls `state.py`. Equation and section numbers refer to that paper,
and shapes use its letters:

- n scans, V regions, p edges and L patterns;
- M sites, and k columns of covariates.
"""
