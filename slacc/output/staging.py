"""These names have moved to `slacc._files`."""

from slacc._files import Stopped, clear_leftovers, stopping_cleanly, working_folder

__all__ = ["Stopped", "clear_leftovers", "stopping_cleanly", "working_folder"]
