"""The capabilities of a mapper that concern all partitions together."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from metafw.contracts.capabilities import Capability
from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import Question, Rounds
from metafw.contracts.summary import Evaluation, Request, Summary, Sums


class Evaluates(Capability):
    """The model has estimating equations, whose sums at a shared θ add up over partitions."""

    provides = frozenset({"evaluate"})

    @abstractmethod
    def evaluate(self, data: Any, request: Request) -> Evaluation: ...

    @abstractmethod
    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        """The fit to all rows, within `tolerance` standard errors and that many `rounds`."""

    def pooled_fit(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        """What a reducer that pools gives as its answer: `solve`, with whatever the mapper does around it."""
        return self.solve(fits, tolerance=tolerance, rounds=rounds)

    def steered(self, at: Evaluation) -> Evaluation:
        """The sums over all the rows of a fit, with any `curvature` that a solver should step by."""
        return at

    def held_nuisance(self, fits: Fits) -> list[Sums]:
        """Each partition's nuisance parameters, for a reducer that keeps them fixed."""
        return [local.nuisance for local in fits.locals]


class Pools(Capability):
    provides = frozenset({"pool"})

    @abstractmethod
    def pool(self, fits: Fits) -> Rounds[Estimate]:
        """The statistics of the undivided rows, from the mapper's own `questions`."""


class Anticipates(Capability):
    """The first question of `pool` is known in advance, so a partition can answer it while its rows are at hand."""

    provides = frozenset({"anticipate"})

    @abstractmethod
    def first_question(self, schema: Schema, n: float) -> Question[Any]:
        """The answers are used only if `pool` then asks a question equal to this."""

    @abstractmethod
    def fit_and_answer(self, data: Any, question: Any) -> tuple[Summary, Any]:
        """What `fit` and the question would each give."""


class Merges(Capability):
    """A site that is larger than its memory can divide its rows, and still send one summary."""

    provides = frozenset({"merge"})

    @property
    def divisible_by(self) -> tuple[str, ...] | None:
        """A column whose equal values must stay together, besides any cluster. None if these options need all rows."""
        return ()

    @abstractmethod
    def merged(self, fits: Fits) -> Rounds[Summary]:
        """The summary that the undivided rows would have."""


class AddsUp(Capability):
    """Under masks there are only totals over all sites, and the mapper makes its one summary from those.

    A mapper that `Pools` can do without it, if the summary need hold only the number of rows.
    """

    provides = frozenset({"add up"})

    @property
    @abstractmethod
    def masked_questions(self) -> Sequence[type[Question[Any]]]:
        """All that it asks under masks, with these options. Their answers' declarations are checked before any is."""

    @abstractmethod
    def totalled(self, fits: Fits) -> Rounds[Summary]:
        """The summary of all sites' rows, with no estimate. The one in `fits` has only `n`."""

    def settled(self, schema: Schema, summary: Summary) -> Schema:
        """For a mapper that `Surveys`: with the `constants` of all rows, from that summary.

        The sites' own partitions keep those of their own rows, so the questions must carry what they need.
        """
        return schema


class Withholds(Capability):
    """Parts of a summary rest on some of the rows only, and the rest is of use without them."""

    provides = frozenset({"withhold"})

    @abstractmethod
    def withheld(self, summary: Summary, schema: Schema, min_rows: int) -> Summary:
        """The summary that a site sends: without the parts that would single out fewer rows than that."""


class Surveys(Capability):
    provides = frozenset({"survey"})

    @abstractmethod
    def survey(self) -> Rounds[Mapping[str, Sequence[float]]]:
        """The schema's `constants`: what must be known of all rows before a partition can be prepared.

        Its questions are answered from the `Partition` itself. It is not run at sites.
        """


class Concludes(Capability):
    provides = frozenset({"conclude"})

    @abstractmethod
    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        """Any reducer's answer, with what follows from it and the rows. It may ask the mapper's own `questions`."""


class Explains(Capability):
    """The mapper has the last word on any reducer's answer."""

    provides = frozenset({"remarks"})

    def corrected_estimate(self, fits: Fits, estimate: Estimate) -> Estimate:
        """The answer with the model's own degrees of freedom and small-sample factor."""
        return estimate

    @abstractmethod
    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks: ...
