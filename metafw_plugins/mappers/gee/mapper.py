"""The `gee` mapper."""

from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import Literal

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Indices,
    Layout,
    OptionError,
    Over,
    Partition,
    Remarks,
    Request,
    Rounds,
    Rule,
    Schema,
    Sums,
    Use,
)
from metafw.errors import counted, quoted
from metafw.regression import IfAny, NoteRule, NoteRules, Sample, joined
from metafw_plugins.mappers.gee.correlations import AR1, MOST_OCCASIONS, Exchangeable, Structure, Unstructured
from metafw_plugins.mappers.glm.checks import rows_on_boundary
from metafw_plugins.mappers.glm.model import FamilyRegression

Correlation = Literal["independence", "exchangeable", "ar1", "unstructured"]

_TIME = "(time)"
# Under masks no site sends its largest cluster. Clusters are counted by size, and the requests carry the largest.
_SIZES, _LARGEST = "cluster sizes", "largest cluster"
_EDGES = np.unique(np.ceil(1.02 ** np.arange(1000)))
_STRUCTURES: dict[str, type[Structure]] = {
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "unstructured": Unstructured,
}


@metafw.plugin
class GEE(FamilyRegression[Structure | None]):
    """A marginal GLM for clustered or repeated measurements, with robust standard errors."""

    kind = "gee"
    reveals = MappingProxyType(
        {
            "squares": Over("rows", "how well the model fits"),
            "weight": Over("rows", "the number of rows"),
            "products": Over("rows", "how the residuals within a cluster go together"),
            "pairs": Over("rows", "the number of pairs of rows within clusters"),
            "cluster size": Over("no row", "the size of the largest cluster"),
            _LARGEST: Over("no row", "the size of the largest cluster"),
            _SIZES: Over("count", "the number of clusters of each size"),
            "uneven weights": Over("no row", "whether weights vary within a cluster"),
        }
    )
    has_likelihood = False

    cluster: str | Sequence[str] = metafw.option("The column whose equal values mark a cluster.")
    time: str | None = metafw.option("The column that orders a cluster's rows.", default=None, compared=False)
    correlation: Correlation = metafw.option("The working correlation.", default="independence")
    variance: Literal["robust"] = metafw.option("A GEE's variance is always robust.", default="robust")

    @property
    def _ordered(self) -> bool:
        return self.correlation in ("ar1", "unstructured")

    @property
    def needs_whole_clusters(self) -> bool:
        return True

    @property
    def takes_proportions(self) -> bool:
        return self.correlation == "independence" or not (self.weights and self.weights_repeat)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if len(self.cluster_columns) != 1:
            problem = "a working correlation is within one column's clusters"
            yield OptionError("cluster", f"{problem}; name one, or use the glm mapper for two-way clusters")
        if self._ordered and self.time is None:
            yield OptionError(
                "time", f"is required with correlation: {self.correlation}, since rows may come in any order"
            )
        if self._ordered and self.weights and self.weights_repeat:
            problem = f"repeated rows would share a time, which {self.correlation} cannot take"
            yield OptionError("weights", f"{problem}; if they are not frequencies, set weighting")

    def own_uses(self) -> Iterator[Use]:
        yield from super().own_uses()
        if self.time:
            roles: dict[str, metafw.Role] = {"ar1": "number", "unstructured": "category"}
            yield Use(self.time, "time", roles.get(self.correlation, "key"), alias=_TIME)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.correlation == "ar1":
            yield Rule((_TIME,), lambda t: t == np.rint(t), "ar1 counts time in whole steps; derive such a column")

    def layout(self, schema: Schema) -> Layout:
        if (occasions := len(schema.levels.get(_TIME, ()))) > MOST_OCCASIONS:
            found = f"{quoted(self.time)} has {occasions:,} distinct values"
            raise OptionError("time", f"{found}, and unstructured takes {MOST_OCCASIONS}; use ar1 or exchangeable")
        return super().layout(schema)

    def order_in_cluster(self, partition: Partition) -> Floats | None:
        if not self._ordered:
            return None
        return partition.numbers(_TIME) if self.correlation == "ar1" else partition.codes(_TIME).astype(float)

    def arrange(self, partition: Partition, clusters: Indices | None) -> Structure | None:
        if self.correlation == "independence" or clusters is None:
            return None
        times = self.order_in_cluster(partition)
        if times is not None and np.any(repeats := np.delete(np.diff(times) == 0, clusters[1:-1] - 1)):
            raise OptionError(
                "time",
                f"{counted(repeats.sum(), 'row')} in partition {partition.name} repeat the {self.time} of another row"
                f" with the same {self.cluster}; remove the repeats, or use correlation: exchangeable",
            )
        return _STRUCTURES[self.correlation].of(clusters, times, len(partition.schema.levels.get(_TIME, ())))

    def equations(
        self, sample: Sample[Structure | None], theta: Floats, nuisance: Sums, variability: bool
    ) -> Evaluation:
        structure = sample.extra
        if structure is None:
            return super().equations(sample, theta, nuisance, variability)
        loss, score, information = self.row_terms(sample, theta)
        alpha = nuisance.get("correlation", structure.independent)
        with np.errstate(all="ignore"):
            root = np.sqrt(information)
            pearson = score / root
            sums = _moments(structure, pearson, sample)
            if not sample.repeats:
                # As in geepack, such a weight divides the row's working variance.
                scale = np.sqrt(sample.frequencies)
                root, pearson, sample = root * scale, pearson * scale, attrs.evolve(sample, weights=None)
            u = root * structure.solve(pearson, alpha, sample.weights)
            return Evaluation(
                n=sample.n,
                # The loss is not descended, but it is NaN where a mean is outside its range.
                score=sample.design.score(sample.weighted(u)) + 0 * loss,
                sensitivity=structure.sensitivity(sample.design, root, alpha, sample.weights),
                variability=sample.variability(u) if variability else None,
                pearson=float(sums["squares"][0]) if self.response_family.dispersed else None,
                units=sample.units,
                sums={**sums, **rows_on_boundary(self.response_family, sample, theta)},
                maxima=_agreed(nuisance) or structure.maxima(sample.weights),
            )

    def notes_on(self, sample: Sample[Structure | None]) -> Sums:
        notes = dict(super().notes_on(sample))
        if self.weighting == "sampling" and sample.extra is not None and sample.clusters is not None:
            first = np.repeat(sample.frequencies[sample.clusters[:-1]], np.diff(sample.clusters))
            if not np.allclose(sample.frequencies, first, rtol=1e-6, atol=0):
                notes["uneven weights"] = np.ones(1)
        return notes

    @property
    def note_rules(self) -> NoteRules:
        sizes = {_SIZES: NoteRule(_count_sizes)} if self.correlation == "exchangeable" else {}
        return {**super().note_rules, "uneven weights": IfAny(), **sizes}

    def sums_at_start(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        largest = {_LARGEST: _EDGES[np.flatnonzero(counts[0])[-1:]]} if (counts := fits.notes(_SIZES)) else {}
        return super().sums_at_start(fits, attrs.evolve(request, nuisance=largest))

    def nuisance(self, sums: Evaluation) -> Sums:
        if "squares" not in sums.sums:
            return {}
        agreed = _agreed(sums.maxima)
        maxima = {"cluster size": agreed[_LARGEST]} if agreed else sums.maxima
        return {"correlation": _STRUCTURES[self.correlation].valid(_moment_estimate(sums), maxima), **agreed}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks, sums = super().remarks(fits, estimate), estimate.final or fits.local_total
        if "squares" not in sums.sums:
            return remarks
        alpha = self.nuisance(sums)["correlation"]
        if alpha.ndim == 2:
            notes, details = [], {"correlation": alpha, "occasions": fits.schema.levels[_TIME]}
        else:
            notes, details = (
                [f"The {self.correlation} working correlation is {alpha[0]:.4g}."],
                {"correlation": alpha[0]},
            )
        return joined(remarks, Remarks(warnings=list(self._doubts(fits, sums, alpha)), notes=notes, details=details))

    def _doubts(self, fits: Fits, sums: Evaluation, alpha: Floats) -> Iterator[str]:
        moved = alpha - _moment_estimate(sums)
        if not sums.sums["pairs"].any():
            apart = f" one step of {self.time} apart" if self.correlation == "ar1" else ""
            yield Caution(
                "no-pairs", f"No cluster has two rows{apart}, so the working correlation falls back to independence."
            )
        elif np.abs(np.triu(moved, 1) if alpha.ndim == 2 else moved).max() > 1e-9:
            yield Caution(
                "correlation-out-of-range",
                "The estimated working correlation was outside its valid range, and was moved inside.",
            )
        if any("uneven weights" in summary.notes for summary in fits.summaries):
            yield Caution(
                "uneven-weights",
                "The sampling weights vary within clusters, so a working correlation can bias the estimates."
                " Use correlation: independence.",
            )


def _agreed(settings: Sums) -> Sums:
    return {name: own for name, own in settings.items() if name == _LARGEST}


def _count_sizes(sample: Sample[Structure | None]) -> Floats:
    """The clusters whose size is rounded up to each of the `_EDGES`."""
    assert sample.clusters is not None
    rows = sample.frequencies if sample.repeats else np.ones(len(sample.y))
    places = np.searchsorted(_EDGES[:-1], np.add.reduceat(rows, sample.clusters[:-1]))
    return np.bincount(places, minlength=len(_EDGES)).astype(float)


def _moments(structure: Structure, pearson: Floats, sample: Sample[Structure | None]) -> Sums:
    squares = np.array([sample.weighted(pearson) @ pearson])
    if sample.repeats:
        return {"squares": squares, **structure.moments(pearson, sample.weights)}
    # As in geepack, a pair has the product of its rows' weights.
    weights = structure.moments(sample.frequencies, None)
    return {
        "squares": squares,
        "weight": np.array([sample.total_weight]),
        "products": structure.moments(sample.weighted(pearson), None)["products"],
        "pairs": weights["products"] * (weights["pairs"] > 0),
    }


@np.errstate(over="ignore", invalid="ignore")
def _moment_estimate(at: Evaluation) -> Floats:
    """The mean product of Pearson residuals over pairs, divided by their mean square; zero without pairs."""
    scale = at.sums["pairs"] * at.sums["squares"] / at.sums.get("weight", at.n)
    return at.sums["products"] / np.where(scale > 0, scale, np.inf)
