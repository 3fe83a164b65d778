"""The spec keys of `lp`, and the columns they ask for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import metafw
from metafw import Columns, Needs, OptionError, Partition, Role, Use
from metafw.errors import quoted
from metafw_plugins.mappers.lp.columns import gap_flag


@metafw.plugin
class Options(metafw.Mapper[Partition]):
    response: str = metafw.option("The column to explain: any ordered values.")
    predictors: Sequence[str] | None = metafw.option("The columns to rank. Default: all others.", default=None)
    exclude: Sequence[str] = metafw.option("Columns to leave out of the default predictors.", default=())
    categorical: Sequence[str] = metafw.option("Predictors with no order, such as ids.", default=())
    missingness: bool = metafw.option("Also screen missing(x), for each predictor that has gaps.", default=False)
    order: int = metafw.option("1 finds trends, 2 also U shapes, and so on.", default=1, minimum=1, maximum=50)
    levels: Mapping[str, Sequence[str]] = metafw.option("A column's values, from lowest to highest.", default={})
    weights: str | None = metafw.option("A column of weights; see weighting.", default=None)
    weighting: Literal["frequency", "precision", "sampling"] | None = metafw.option(
        "What the weights are: repeats of a row, inverse variances, or survey weights. Default: frequency.",
        default=None,
    )
    variance: Literal["model", "robust"] | None = metafw.option(
        "Default: model, which is 1/n; or robust with a cluster, or weights that are not frequencies.", default=None
    )
    cluster: str | None = metafw.option("A column whose equal values mark dependent rows.", default=None)

    @property
    def robust(self) -> bool:
        """Ranks do not keep the variances that precision weights state, so 1/n fails for those too."""
        return self.variance == "robust" or bool(self.cluster) or not self.repeats

    @property
    def repeats(self) -> bool:
        """Whether a weight is a number of equal rows."""
        return self.weighting in (None, "frequency")

    def problems(self) -> Iterator[OptionError]:
        if self.predictors is not None and self.exclude:
            yield OptionError("exclude", "give predictors or exclude, not both")
        if self.variance == "model" and self.robust:
            cause = "a cluster" if self.cluster else f"{self.weighting} weights"
            yield OptionError("variance", f"with {cause} the variance is always robust; remove this option")
        if self.weighting and not self.weights:
            yield OptionError("weighting", "it says what the weights are; name their column under weights")

    def needs(self, columns: Columns) -> Needs:
        used = self._used(columns)
        for name in self.levels:
            if columns.require(name, "levels") not in used:
                raise OptionError("levels", f"{quoted(name)} is neither the response nor a predictor")
        levels = {used[columns.require(name, "levels")]: order for name, order in self.levels.items()}
        # Labels would have to be agreed between sites, and a rare one could not be sent.
        nominal: Role = "key" if columns.at_site else "category"
        roles: dict[str, Role] = {**dict.fromkeys(self.categorical, nominal), **dict.fromkeys(levels, "category")}
        _, *predictors = used.values()
        uses = [Use(name, "predictors", roles.get(name, "any"), required=False) for name in predictors]
        gaps = {gap_flag(name): name for name in predictors if self.missingness}
        if taken := gaps.keys() & used.values():
            raise OptionError("missingness", f"a column is called {quoted(min(taken))} already; rename or exclude it")
        # Sites must have the same terms, whichever of them has the gaps.
        ranked = [*(name for name in predictors if name not in self.categorical), *(gaps if columns.at_site else ())]
        return Needs(
            uses=(Use(self.response, "response", roles.get(self.response, "any")), *uses),
            weights=self.weights,
            repeats=self.repeats,
            cluster=self.cluster,
            predictors=tuple(zip(ranked)),
            gaps=gaps,
            levels=levels,
        )

    def _used(self, columns: Columns) -> dict[str, str]:
        """The response and then the predictors: from the source's spelling to the spec's."""
        others = columns.others(filter(None, (self.response, self.weights, self.cluster)), self.exclude)
        used = {columns.require(self.response, "response"): self.response}
        for name in others if self.predictors is None else self.predictors:
            if (column := columns.require(name, "predictors")) in used:
                raise OptionError("predictors", f"{quoted(name)} is listed twice, or is the response")
            used[column] = name
        # The partitioner's columns are no default predictors, but may be asked for.
        able = {
            *list(used)[1:],
            *(columns.require(name, "partitioner.by") for name in columns.reserved if self.predictors is None),
        }
        for name in self.categorical:
            if (column := columns.require(name, "categorical")) not in able or used.get(column) is self.response:
                raise OptionError("categorical", f"{quoted(name)} is listed twice, or is not among the predictors")
            used[column] = name
            able.remove(column)
        if len(used) == 1:
            raise OptionError("predictors", "there is no predictor; name at least one")
        return used
