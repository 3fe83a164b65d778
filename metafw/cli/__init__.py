"""The command line. Commands import what they need when they run, so that `--help` is quick."""

from metafw.cli import commands, new_plugin, results, sites
from metafw.cli.app import main

__all__ = ["commands", "main", "new_plugin", "results", "sites"]
