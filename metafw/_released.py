"""What serves only code that was written against version 0.1: its import paths, and its larger `Mapper`."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ClassVar

_MOVED = {
    "metafw.arrays": "metafw.foundation.arrays",
    "metafw.notation": "metafw.text.notation",
    "metafw.options": "metafw.contracts.options",
    "metafw.registry": "metafw.spec.registry",
    "metafw.threads": "metafw.foundation.threads",
    "metafw_plugins.mappers.glm_lasso": "metafw_plugins.mappers.lasso",
}


class _MovedModules:
    """A finder and loader that gives a module's old name the module itself."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_MovedModules())


# A mapper of 0.1 took these capabilities on by overriding a method, and the others by listing them in `provides`.
_BY_OVERRIDING = {"describe": "describe", "nuisance": "nuisance", "remarks": "remarks"}


class ReleasedMapper:
    """The methods that every mapper had before they became capabilities."""

    provides: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for method, capability in _BY_OVERRIDING.items():
            if getattr(cls, method) is not getattr(ReleasedMapper, method):
                cls.provides |= {capability}

    def evaluate(self, data: Any, request: Any) -> Any:
        raise NotImplementedError(f'{type(self).__name__} lists "evaluate" in `provides`, so it must define it')

    def solve(self, fits: Any, *, tolerance: float | None, rounds: int) -> Any:
        raise NotImplementedError(f'{type(self).__name__} lists "evaluate" in `provides`, so it must define solve')

    def pooled_fit(self, fits: Any, *, tolerance: float | None, rounds: int) -> Any:
        return self.solve(fits, tolerance=tolerance, rounds=rounds)

    def steered(self, at: Any) -> Any:
        return at

    def nuisance(self, sums: Any) -> Any:
        return {}

    def held_nuisance(self, fits: Any) -> Any:
        return [local.nuisance for local in fits.locals]

    @property
    def robust(self) -> bool:
        return False

    @property
    def smooth(self) -> bool:
        return True

    def describe(self, data: Any) -> Any:
        return {}

    def remarks(self, fits: Any, estimate: Any) -> Any:
        return importlib.import_module("metafw").Remarks()

    def corrected_estimate(self, fits: Any, estimate: Any) -> Any:
        """For a mapper that `Explains` only by overriding `remarks`."""
        return estimate
