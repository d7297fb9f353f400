"""Finds out what a server supports, for `hbench check`."""
