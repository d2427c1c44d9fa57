"""The `lsqfit-ode` command. docs/command-line.md describes it."""

from .program import main

__all__ = ["main"]
