"""The catalog's copy on the backends. docs/journal-format.md is its specification."""

from strew.jobs.journal.journal import Journal
from strew.jobs.journal.upkeep import StaleCatalog

__all__ = ["Journal", "StaleCatalog"]
