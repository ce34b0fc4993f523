"""The representations' names and defaults. This imports nothing, since Snakemake loads it."""

REPRESENTATIONS = ("fisher-z", "matrix-log")
AS_GIVEN = "as-given"  # for a symmetric measure that is no correlation
LOG_OFFSET = 1e-10


def is_centered(representation: str) -> bool:
    """The paper leaves the matrix logarithm uncentred, and its map does worse otherwise."""
    return representation != "matrix-log"
