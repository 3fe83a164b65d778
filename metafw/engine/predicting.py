"""The models that `predict` names: stored results, and other analyses."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs

from metafw.data.predicted import Model
from metafw.errors import InputError, OptionError, quoted, suggestion
from metafw.foundation.cautions import Caution
from metafw.regression import Regression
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
    _stored: dict[Path, Result] = attrs.field(factory=dict)

    def of(self, analysis: Analysis) -> dict[str, Model]:
        """By column. One that is still to be fitted has only its analysis's name."""
        models: dict[str, Model] = {}
        for column, text in analysis.source.predict.items():
            try:
                models[column] = self._model(text, analysis.origin.folder, models)
            except InputError as error:
                raise OptionError(f"source.predict.{column}", str(error)) from error
        return models

    def remarks(self, analysis: Analysis, column: str) -> Iterator[str]:
        """A warning is a `Caution`, and a note plain text."""
        text = analysis.source.predict[column]
        named, _ = self._named(text, analysis.origin.folder)
        yield f"{column} is the prediction of {text}. It is taken as known, so the errors leave its own out."
        if (isinstance(named, Path) or named in self.results) and not self._result(named).converged:
            problem = f"{quoted(column)} is the prediction of {text}, which did not converge"
            yield Caution("unconverged-prediction", f"{problem}; see that model's warnings.")

    def _model(self, text: str, folder: Path, earlier: Mapping[str, Model]) -> Model:
        """A stored model that was itself fitted to a prediction takes any `earlier` one of that name."""
        named, outcome = self._named(text, folder)
        if isinstance(named, str) and named not in self.results:
            if not isinstance(mapper := self.analyses[named].mapper, Regression):
                raise InputError(f"only a regression predicts, and {named} has the mapper {mapper.kind}")
            return Model(named)
        with suspected(result := self._result(named)):
            own = result.spec["source"].get("predict", ())
            behind = self._behind(named) if isinstance(named, str) else {k: earlier[k] for k in own if k in earlier}
            return attrs.evolve(model_of(result, outcome), models=behind)

    def _behind(self, name: str) -> dict[str, Model]:
        """The source's `predict` may name the analysis itself, which then has not used that column."""
        return attrs.evolve(self, results={k: one for k, one in self.results.items() if k != name}).of(
            self.analyses[name]
        )

    def _result(self, named: str | Path) -> Result:
        if isinstance(named, str):
            return self.results[named]
        if named not in self._stored:
            self._stored[named] = load_one(named)
        return self._stored[named]

    def _named(self, text: str, folder: Path) -> tuple[str | Path, str | None]:
        """An analysis or a path, and what follows its @. An outcome's name may have an @ of its own, and so may a path."""
        ends = [len(text), *(k for k, sign in enumerate(text) if sign == "@")]
        for name, outcome in ((text[:end], text[end + 1 :] or None) for end in ends):
            if name in self.analyses:
                return name, outcome
            if name and _is_stored(path := folder / Path(name).expanduser()):
                return path, outcome
        hint = suggestion(text.partition("@")[0], list(self.analyses)) or "; name the folder that --out wrote"
        raise InputError(f"{quoted(text, 200)} is neither an analysis nor a stored result{hint}")


def _is_stored(path: Path) -> bool:
    try:
        return path.exists() or (path.parent.is_file() and "@" not in path.name)
    except (OSError, ValueError):
        return False
