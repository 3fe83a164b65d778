"""The models that `predict` names: stored results, and other analyses."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import attrs

from metafw.contracts.needs import positions_of
from metafw.data.names import derived_behind
from metafw.data.predicted import Model
from metafw.errors import InputError, OptionError, quoted, suggestion
from metafw.foundation.cautions import Caution
from metafw.regression import Regression
from metafw.regression.limit import Limit
from metafw.results.damage import suspected
from metafw.results.models import model_of
from metafw.results.opening import load_one
from metafw.results.result import Result
from metafw.spec.model import Analysis


@attrs.frozen(eq=False)
class Models:
    """The spec's `analyses`, and the `results` that they have so far."""

    analyses: Mapping[str, Analysis] = attrs.field(factory=dict)
    results: Mapping[str, Result] = attrs.field(factory=dict)
    _stored: dict[Path, Result] = attrs.field(factory=dict, init=False)

    def of(self, analysis: Analysis, only: Sequence[str] | None = None) -> dict[str, Model]:
        """By column. One that is still to be fitted has only its analysis's name."""
        models: dict[str, Model] = {}
        for column, text in analysis.source.predict.items():
            if only is not None and not positions_of(column, only):
                continue
            try:
                models[column] = self._model(text, analysis.origin.folder, models)
            except InputError as error:
                raise OptionError(f"source.predict.{column}", str(error)) from error
        return models

    def remarks(self, analysis: Analysis, column: str) -> Iterator[str]:
        """A warning is a `Caution`, and a note plain text."""
        text = analysis.source.predict[column]
        named, _ = self._named(text, analysis.origin.folder)
        yield taken_as_known(column, text)
        if (isinstance(named, Path) or named in self.results) and (doubt := _unsettled(self._result(named))):
            yield Caution("unsettled-prediction", f"{quoted(column)} is the prediction of {text}, which {doubt}.")

    def _model(self, text: str, folder: Path, earlier: Mapping[str, Model]) -> Model:
        """A stored model that was itself fitted to a prediction takes any `earlier` one of that name."""
        named, outcome = self._named(text, folder)
        if isinstance(named, str) and named not in self.results:
            if not isinstance(mapper := self.analyses[named].mapper, Regression):
                raise InputError(f"only a regression predicts, and {named} has the mapper {mapper.kind}")
            return Model(named)
        with suspected(result := self._result(named)):
            model, own = model_of(result, outcome), result.spec["source"].get("predict", ())
        if isinstance(named, Path):
            return attrs.evolve(model, models={column: earlier[column] for column in own if column in earlier})
        _, wanted = derived_behind(model.derive, [use.column for use in model.uses])
        return attrs.evolve(model, models=self.of(self.analyses[named], wanted))

    def _result(self, named: str | Path) -> Result:
        if isinstance(named, str):
            return self.results[named]
        if named not in self._stored:
            self._stored[named] = load_one(named)
        return self._stored[named]

    def _named(self, text: str, folder: Path) -> tuple[str | Path, str | None]:
        """An analysis or a path, and what follows its @. A path or an outcome may have an @ of its own."""
        ends = [len(text), *(k for k, sign in enumerate(text) if sign == "@")]
        for name, outcome in ((text[:end], text[end + 1 :] or None) for end in ends):
            if name in self.analyses:
                return name, outcome
            if name and _is_stored(path := folder / Path(name).expanduser()):
                return path, outcome
        hint = suggestion(text.partition("@")[0], list(self.analyses)) or "; name the folder that --out wrote"
        raise InputError(f"{quoted(text, 200)} is neither an analysis nor a stored result{hint}")


def taken_as_known(column: str, model: str) -> str:
    return f"{column} is the prediction of {model}. It is taken as known, so the errors leave its own out."


def _unsettled(result: Result) -> str | None:
    if Limit.of(result.estimate, result.covariance, result.model).receding.size:
        return (
            "is separated. Some predictions are only on their way to 0 or 1, so their logarithms and inverses depend on"
            " where its solver stopped. Merge its rare levels, or set firth: true"
        )
    return None if result.converged else "did not converge; see that model's warnings"


def _is_stored(path: Path) -> bool:
    try:
        return path.exists() or (path.parent.is_file() and "@" not in path.name)
    except (OSError, ValueError):
        return False
