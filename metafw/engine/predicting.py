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
    _stored: dict[Path, Result] = attrs.field(factory=dict, init=False)

    def of(self, analysis: Analysis) -> dict[str, Model]:
        """By column. One that is still to be fitted has only its analysis's name."""
        models = {}
        for column, text in analysis.source.predict.items():
            try:
                models[column] = self._model(text, analysis.origin.folder)
            except InputError as error:
                raise OptionError(f"source.predict.{column}", str(error)) from error
        return models

    def remarks(self, analysis: Analysis, column: str) -> Iterator[str]:
        """A warning is a `Caution`, and a note plain text."""
        text = analysis.source.predict[column]
        result, _ = self._named(text, analysis.origin.folder)
        yield f"{column} is the prediction of {text}. It is taken as known, so the errors leave its own out."
        if isinstance(result, Result) and not result.converged:
            problem = f"{quoted(column)} is the prediction of {text}, which did not converge"
            yield Caution("unconverged-prediction", f"{problem}; see that model's warnings.")

    def _model(self, text: str, folder: Path) -> Model:
        named, outcome = self._named(text, folder)
        if isinstance(named, Result):
            with suspected(named):
                return model_of(named, outcome)
        if not isinstance(mapper := self.analyses[named].mapper, Regression):
            raise InputError(f"only a regression predicts, and {named} has the mapper {mapper.kind}")
        return Model(named)

    def _named(self, text: str, folder: Path) -> tuple[Result | str, str | None]:
        """The model, and what follows its @. An outcome's name may have an @ of its own, and so may a path."""
        ends = [len(text), *(k for k, sign in enumerate(text) if sign == "@")]
        for name, outcome in ((text[:end], text[end + 1 :] or None) for end in ends):
            if name in self.analyses:
                return self.results.get(name, name), outcome
            if name and _is_stored(path := folder / Path(name).expanduser()):
                if path not in self._stored:
                    self._stored[path] = load_one(path)
                return self._stored[path], outcome
        hint = suggestion(text.partition("@")[0], list(self.analyses)) or "; name the folder that --out wrote"
        raise InputError(f"{quoted(text, 200)} is neither an analysis nor a stored result{hint}")


def _is_stored(path: Path) -> bool:
    try:
        return path.exists() or (path.parent.is_file() and "@" not in path.name)
    except (OSError, ValueError):
        return False
