"""Whether the partitions agree: Cochran's Q and I², allowing for variances that rest on few rows or clusters."""

import statistics

import attrs
import numpy as np

from metafw.contracts.capabilities import Adapts, Setting
from metafw.contracts.fits import Fits
from metafw.errors import OptionError, listed
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.numerics import Inverse, Studies, distributions
from metafw.regression.weighting import EFFECTIVE

_LARGE = 0.4
# Random partitions cannot differ for real, so nearly every alarm at the usual level would be a false one.
_LEVEL, _LEVEL_AT_RANDOM = 0.05, 0.001
# By simulation: with fewer degrees of freedom than these, noise in the variances raises Q by a quarter or more.
_FEW_FOR_A_SANDWICH = 30
_FEW_FOR_A_DISPERSION = 10


@attrs.frozen(eq=False, kw_only=True)
class Heterogeneity:
    """By term. `count` is the partitions that are compared, and `thin` those that have too few effective rows."""

    q: Floats
    i2: Floats
    count: Floats
    thin: Floats

    @classmethod
    def of(cls, fits: Fits) -> "Heterogeneity":
        thin = np.isfinite(fits.estimates) & (_noted(fits, "thin", 0.0) > 0) & (len(fits.names) > 1)
        variances = np.where(thin, np.nan, fits.variances)
        if len(fits.names) > 1 and (noise := _Noise.of(fits)).matters:
            return cls._of_noisy(fits, variances, noise, thin.sum(axis=0))
        q, i2 = (studies := Studies.of(fits.estimates, variances)).heterogeneity()
        return cls(q=q, i2=i2, count=studies.count, thin=thin.sum(axis=0))

    @classmethod
    def _of_noisy(cls, fits: Fits, variances: Floats, noise: "_Noise", thin: Floats) -> "Heterogeneity":
        """Each deviation is a t statistic, and enters as the normal one with the same tail."""
        df = np.fmax(noise.df, 1.0)
        own = Studies.of(fits.estimates, variances * np.where(noise.df >= 1, noise.inflation, np.nan))
        # A variance that is small by chance would pull the mean to its partition, and away from all others.
        mean = Studies(own.y, np.where(np.isfinite(own.v), 1 / fits.sizes[:, None], np.inf)).pooled()[0]
        mean_variance = np.sum(fits.sizes[:, None] ** 2 * own.v, axis=0, where=np.isfinite(own.v))
        mean_variance /= np.maximum((fits.sizes @ np.isfinite(own.v)) ** 2, 1e-300)
        q = np.sum((df - 0.5) * np.log1p((own.y - mean) ** 2 / np.maximum(own.v, mean_variance) / df), axis=0)
        q = np.where(own.count > 1, q, np.nan)
        return cls(q=q, i2=np.maximum(q - own.count + 1, 0.0) / np.maximum(q, 1e-300), count=own.count, thin=thin)

    def about_thin(self, fits: Fits) -> list[str]:
        """How arbitrary partitions compare is of no interest."""
        terms = [
            f"{fits.layout.terms[k]} ({self.thin[k]:,})" for k in np.argsort(-self.thin, kind="stable") if self.thin[k]
        ]
        note = f"{fits.part.title()}s with too few effective rows stay out of Q and I² for {listed(terms, 3)}."
        return [note] if terms and not fits.arbitrary else []

    def remark(self, fits: Fits, *, at_random: bool) -> list[str]:
        # Wilson and Hilferty's normal approximation to χ² is close enough for a warning, and spares importing SciPy.
        df = np.maximum(self.count - 1, 1)
        chance = distributions.cdf((1 - 2 / (9 * df) - np.cbrt(self.q / df)) / np.sqrt(2 / (9 * df)))
        # Among many terms some I² is large by chance, so the test is corrected for their number.
        large = (self.i2 > _LARGE) & (chance < (_LEVEL_AT_RANDOM if at_random else _LEVEL) / max(len(df), 1))
        terms = [f"{fits.layout.terms[k]} (I² {self.i2[k]:.0%})" for k in np.argsort(-self.i2) if large[k]]
        advice = _advice(fits, at_random=at_random)
        return (
            [Caution("heterogeneity", f"The {fits.part}s disagree beyond chance about {listed(terms, 5)}. {advice}")]
            if terms
            else []
        )


@attrs.frozen(eq=False, kw_only=True)
class _Noise:
    """A row for each partition: its variances' degrees of freedom, and the factor by which its fit made them small."""

    df: Floats
    inflation: Floats
    matters: bool

    @classmethod
    def of(cls, fits: Fits) -> "_Noise":
        if not fits.locals:
            df = _noted(fits, "df", 1e9)
            return cls(df=df, inflation=np.ones(1), matters=bool(np.any(df < _FEW_FOR_A_SANDWICH)))
        at, rank = [local.at for local in fits.locals], Inverse.of(fits.local_total.sensitivity).rank
        if fits.robust and all(own.units is not None for own in at):
            units = np.array([own.units for own in at], float)
            left = np.maximum(units - rank, 0)
            # Squared scores have heavy tails, so a sandwich has about half the degrees of freedom that are left.
            effective = np.array([summary.notes.get(EFFECTIVE, [np.inf])[0] for summary in fits.summaries])
            spare = np.minimum(left, np.maximum(effective - rank, 0))
            df, matters = spare / 2, statistics.median(spare) < max(_FEW_FOR_A_SANDWICH, 4 * rank)
            return cls(df=df[:, None], inflation=(units / np.maximum(left, 1))[:, None], matters=bool(matters))
        df = np.array([1e9 if own.pearson is None else own.n - rank for own in at])
        return cls(df=df[:, None], inflation=np.ones(1), matters=bool(statistics.median(df) < _FEW_FOR_A_DISPERSION))


def _noted(fits: Fits, name: str, otherwise: float) -> Floats:
    """Partitions by terms."""
    unsaid = np.full(len(fits.layout.terms), otherwise)
    return np.array([summary.notes.get(name, unsaid) for summary in fits.summaries])


def _advice(fits: Fits, *, at_random: bool) -> str:
    if own := getattr(fits.mapper, "heterogeneity_remedy", ""):
        return str(own)
    if at_random:
        remedy = ". Consider variance: robust, or a cluster." if fits.locals else ", if rows are not independent."
        return f"Random partitions should agree, so they may be too small, or the standard errors are{remedy}"
    if fits.arbitrary:
        return "The rows may be in some order, which matters to any reducer but exact."
    return "Consider the random_effects reducer." if _takes_random_effects(fits) else "The answer pools them."


def _takes_random_effects(fits: Fits) -> bool:
    setting = Setting(reducer="random_effects", pools=False, arbitrary=False, at_sites=fits.at_sites)
    try:
        return not (mapper := Adapts.of(fits.mapper)) or bool(mapper.adapted(setting))
    except OptionError:
        return False
