"""A conformance kit for mappers: subclass `MapperChecks` in a test file, and pytest runs one case per property."""

from metafw.testing.checks import MapperChecks
from metafw.testing.table import sample_table

__all__ = ["MapperChecks", "sample_table"]
