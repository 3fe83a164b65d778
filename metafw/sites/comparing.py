"""The sites side by side: their rows and events, and the columns that look as if they had other units or codes.

Real cohorts differ, often by much. So only what a change of units or codes would do is warned of, and only where a site
is unlike most of the others in that way.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import attrs
import numpy as np

from metafw.contracts.tables import Findings, Shown
from metafw.errors import listed, quoted
from metafw.foundation.cautions import Caution
from metafw.results.parts import RowCounts
from metafw.sites.profiles import Profile, Profiles

# Pounds are 2.2 kilograms. So small a factor counts only where the sites' values hardly overlap.
_FACTOR, _PLAIN_FACTOR, _GAP = 2.0, 5.0, 2.5
# How far a site's coefficient of variation may be from another's, for all its values to seem multiplied.
_SAME_SHAPE = 2.0
# A spread that is so many times another's, or a mean that is so many spreads away, needs no other sign.
_WILD = 8.0
# A value is missed at a site that would have had so many rows with it.
_MISSED_ROWS = 8
# Codes are few, and those that a site has renamed are of a good share of the rows. Case mix changes the rare ones.
_MOST_CODES, _RENAMED = 12, 1 / 8
_UNKNOWN = (8, 9, 88, 99, 999)
_MOST_NAMED = 4


@attrs.frozen
class _Column:
    """At one site."""

    rows: float
    profile: Profile

    @property
    def moments(self) -> tuple[float, float] | None:
        mean, sd = self.profile.mean, self.profile.sd
        return None if mean is None or not sd else (mean, sd)

    def lacks(self, other: "_Column") -> list[str]:
        shares = other.profile.shares.items()
        missed = (value for value, share in shares if share * self.rows >= _MISSED_ROWS)
        return [value for value in missed if value not in self.profile.shares]

    @property
    def in_numbers(self) -> str:
        return "mean {:.6g} (SD {:.6g})".format(*self.moments or (math.nan, math.nan))

    @property
    def in_values(self) -> str:
        return listed(map(quoted, self.profile.shares), _MOST_NAMED)


def table_of_sites(rows: Mapping[str, RowCounts], profiles: Mapping[str, Profiles]) -> Findings:
    """A summary from a release has no profile, and so no events."""
    events = np.array([profiles[site].events if site in profiles else None for site in rows], float)
    counts = {"rows": np.array([own.used for own in rows.values()], float), "events": events}
    shown = [Shown(field, field, "count") for field, own in counts.items() if not np.isnan(own).all()]
    return Findings(
        columns={"term": list(rows), **counts}, heading="Sites", shown=[Shown("term", "site", "text"), *shown]
    )


def differences(rows: Mapping[str, RowCounts], profiles: Mapping[str, Profiles]) -> Iterator[str]:
    for name in dict.fromkeys(name for own in profiles.values() for name in own.columns):
        sites = {
            site: _Column(rows[site].used, own.columns[name]) for site, own in profiles.items() if name in own.columns
        }
        measured = {site: own for site, own in sites.items() if own.moments}
        # A column with one value at a site tells where the site is, and has no codes to compare.
        coded = {site: own for site, own in sites.items() if len(own.profile.shares) > 1}
        coded = {} if any(not own.profile.shares for own in measured.values()) else coded
        if (odd := _unlike(coded, _other_codes)) and _are_codes(coded):
            yield _warning(name, "codes", odd, {site: own.in_values for site, own in coded.items()})
        elif odd := _unlike(measured, _other_units):
            yield _warning(name, "units or codes", odd, {site: own.in_numbers for site, own in measured.items()})
        elif odd := _unlike(measured, _reversed):
            yield _warning(name, "codes", odd, {site: own.in_numbers for site, own in measured.items()})


def _unlike(sites: Mapping[str, _Column], differ: Callable[[_Column, _Column], bool]) -> list[str]:
    """Those that differ from most others."""
    pairs = [pair for pair in itertools.combinations(sites, 2) if differ(*(sites[site] for site in pair))]
    return [site for site in sites if 2 * sum(site in pair for pair in pairs) > len(sites) - 1]


def _are_codes(sites: Mapping[str, _Column]) -> bool:
    """Wards and doctors are each site's own, and so are many in all."""
    return len({value for own in sites.values() for value in own.profile.shares}) <= _MOST_CODES or (
        len({tuple(own.profile.shares) for own in sites.values()}) == 2 < len(sites)
    )


def _other_codes(a: _Column, b: _Column) -> bool:
    """Each has a value that the other lacks; or one has a value far from the rest, as a mark for unknown would be."""
    only = a.lacks(b), b.lacks(a)
    share = max(sum(own.profile.shares[value] for value in values) for values, own in zip(only, (b, a), strict=True))
    return (all(only) and share >= _RENAMED) or any(
        _is_far(value, own) for values, own in zip(only, (a, b), strict=True) for value in values
    )


def _is_far(value: str, column: _Column) -> bool:
    try:
        number, usual = float(value), [float(own) for own in column.profile.shares]
    except ValueError:
        return False
    return abs(number) in _UNKNOWN and abs(number) > 2 * max(map(abs, usual))


def _other_units(a: _Column, b: _Column) -> bool:
    if not (a.moments and b.moments):
        return False
    (mean, sd), (other_mean, other_sd) = sorted([a.moments, b.moments], key=lambda own: own[1])
    # Numbers with a few values in common are on one scale.
    if a.profile.shares.keys() & b.profile.shares.keys() - {"0"}:
        return False
    spread, gap = other_sd / sd, abs(other_mean - mean) / math.hypot(sd, other_sd) * math.sqrt(2)
    factor = other_mean / mean if mean else math.inf
    multiplied = 1 / _SAME_SHAPE < factor / spread < _SAME_SHAPE
    if multiplied and (min(factor, spread) >= _PLAIN_FACTOR or (factor >= _FACTOR and gap >= _GAP)):
        return True
    return gap >= _WILD or (spread >= _WILD and other_sd > abs(mean) / 2)


def _reversed(a: _Column, b: _Column) -> bool:
    """Two codes, of which the common one at a site is as rare at the other."""
    if not (a.moments and b.moments and a.profile.shares.keys() == b.profile.shares.keys() == {"0", "1"}):
        return False
    return abs(a.moments[0] + b.moments[0] - 1) < 0.1 and abs(a.moments[0] - b.moments[0]) > 0.7


def _warning(name: str, what: str, odd: list[str], told: Mapping[str, str]) -> str:
    usual = [site for site in told if site not in odd][:1]
    found = [f"{told[site]} at {site}" for site in [*odd[:_MOST_NAMED], *usual]]
    where = f"at site {listed(odd, _MOST_NAMED)}" if usual else "from site to site"
    return Caution(
        "sites-differ",
        f"{quoted(name)} seems to have other {what} {where}: {'; '.join(found)}. If so, the answer is wrong; convert it"
        " with source.harmonise at that site, and run the study again.",
    )
