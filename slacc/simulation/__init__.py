"""The paper's simulation studies."""
