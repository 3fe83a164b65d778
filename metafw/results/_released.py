"""What serves only the releases' results and plugins, from before a plugin could have tables of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from metafw.contracts.tables import Findings, Shown

_SHOWN = (
    Shown("term", "proportional hazards", "text"),
    Shown("statistic", "χ²"),
    Shown("df", "df", "count"),
    Shown("p_value", "p", "p"),
)


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class WithTables:
    """The table `ph_tests` is a field too, whichever of the two is given."""

    tables: Mapping[str, Findings] = attrs.field(factory=dict)
    ph_tests: Sequence[Mapping[str, Any]] = attrs.field(factory=list)

    def __attrs_post_init__(self) -> None:
        if "ph_tests" in self.tables:
            object.__setattr__(self, "ph_tests", self.tables["ph_tests"].rows())
        elif self.ph_tests:
            table = Findings.of(self.ph_tests, heading="Are the hazards proportional?", shown=_SHOWN)
            object.__setattr__(self, "tables", {**self.tables, "ph_tests": table})
