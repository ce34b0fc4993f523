"""The studies that come with slacc: the ABIDE download, the paper's simulation and the demo."""
