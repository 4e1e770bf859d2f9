"""The command line."""

from drmcvx.cli.app import main

__all__ = ["main"]
