"""Dates and times, which these programs store as numbers and mark only by a display format."""

import re

import attrs
import numpy as np
import polars as pl

_SECOND, _DAY = 1_000_000, 86_400_000_000
# In microseconds since 1970.
_YEAR_1960, _GREGORIAN = -3653 * _DAY, -141_428 * _DAY
# About 100,000 years, which is well within what polars can print.
FARTHEST = 36_500_000 * _DAY
_LEAP_MONTHS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01"
    " 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)


@attrs.frozen
class Moments:
    """Steps of so many microseconds since an epoch."""

    step: int
    epoch: int = _YEAR_1960

    def microseconds(self, counts: pl.Series) -> pl.Series:
        return counts * float(self.step) + float(self.epoch)

    def converted(self, counts: pl.Series) -> pl.Series:
        # In whole numbers, since a double cannot hold the microseconds since 1582.
        whole = counts.floor()
        rest = ((counts - whole) * self.step).round().cast(pl.Int64)
        return (whole.cast(pl.Int64) * self.step + rest + self.epoch).cast(pl.Datetime("us"))


class Days(Moments):
    """The programs show no time of day, even if one is stored."""

    def converted(self, counts: pl.Series) -> pl.Series:
        return super().converted(counts).dt.date()


class WithLeapSeconds(Moments):
    def converted(self, counts: pl.Series) -> pl.Series:
        months = np.array(_LEAP_MONTHS.split(), "datetime64[ms]") - np.datetime64("1960-01-01")
        ends = months.astype(np.int64) + 1000 * np.arange(1, len(months) + 1)
        return super().converted(counts - pl.Series(1000.0 * np.searchsorted(ends, counts.to_numpy(), "right")))


@attrs.frozen
class Periods(Moments):
    """Each stands for its first day. Stata's year has 52 weeks, of which the last is longer."""

    a_year: int = attrs.field(kw_only=True)

    def converted(self, counts: pl.Series) -> pl.Series:
        whole = pl.lit(counts.floor().cast(pl.Int64))
        year, within = 1960 + whole // self.a_year, whole % self.a_year
        if self.a_year == 52:
            return pl.select(pl.date(year, 1, 1) + pl.duration(weeks=within)).to_series()
        return pl.select(pl.date(year, 1 + within * (12 // self.a_year), 1)).to_series()


@attrs.frozen
class Spans(Moments):
    """One format serves times of day and durations. As text they are told apart over the whole column, as in CSV."""

    epoch: int = 0

    def converted(self, counts: pl.Series) -> pl.Series:
        span = pl.lit(super().converted(counts).to_physical())
        days, clock = span // _DAY, (span % _DAY * 1000).cast(pl.Time).dt.to_string("%H:%M:%S%.f")
        return pl.select(pl.when(days == 0).then(clock).otherwise(pl.format("{} days {}", days, clock))).to_series()


class Clocks(Spans):
    """A format that shows only the time, and that is put on whole time stamps too."""

    def converted(self, counts: pl.Series) -> pl.Series:
        is_stamp = self.microseconds(counts).abs() > 3653.0 * _DAY
        if is_stamp.sum() > counts.count() / 2:
            return Moments(self.step).converted(counts)
        return super().converted(counts)


def _periods(a_year: int) -> Periods:
    return Periods(365 * _DAY // a_year, a_year=a_year)


Families = dict[str, Moments]

# A year (%ty), a month's number (MONTH in SPSS) and a day in a business calendar (%tb) stay numbers.
STATA: Families = {
    r"%-?t[cC](?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|!.|[-:._ ,+])+": Clocks(1000),
    r"%-?tc.*": Moments(1000),
    r"%-?tC.*": WithLeapSeconds(1000),
    r"%-?t?d.*": Days(_DAY),
    r"%-?tw.*": _periods(52),
    r"%-?tm.*": _periods(12),
    r"%-?tq.*": _periods(4),
    r"%-?th.*": _periods(2),
}


def _named(*names: str) -> str:
    """Any of these names, with any width."""
    return rf"(?i:{'|'.join(names)})\d*\.?\d*"


SPSS: Families = {
    _named("[AEJS]?DATE|QYR|MOYR|WKYR"): Days(_SECOND, _GREGORIAN),
    _named("DATETIME|YMDHMS"): Moments(_SECOND, _GREGORIAN),
    _named("[DM]?TIME"): Spans(_SECOND),
}

_ISO = "(?:[BE]|IS|ND)8601"
_EUROPEAN = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
# DTDATE and its like show a date, but of a number of seconds.
SAS: Families = {
    _named(
        "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*",
        f"{_ISO}(?:D[NTXZ]|LX)|{_EUROPEAN}DT",
    ): Moments(_SECOND),
    _named(
        "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|NENGO|MINGUO|HDATE|HEBDATE",
        "(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|WEEK(?:DATE|DATX|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]",
        f"NLDATE[A-Z]*|{_ISO}DA|{_EUROPEAN}(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    ): Days(_DAY),
    _named("TOD|TIMEAMPM"): Clocks(_SECOND),
    _named(f"TIME|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|{_ISO}(?:T[MXZ]|LZ)"): Spans(_SECOND),
}


def family_of(display: str | None, families: Families) -> Moments | None:
    return next((family for pattern, family in families.items() if re.fullmatch(pattern, display or "")), None)
