"""Run the command line as `python -m slacc`."""

from slacc.cli import main

main()
