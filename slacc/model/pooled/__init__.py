"""The pooled harmonization map, which is this project's own: see docs/method.md."""
