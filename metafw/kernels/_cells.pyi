from collections.abc import Iterable, Sequence

class ParsedColumn:
    def __arrow_c_array__(self, requested_schema: object | None = None) -> tuple[object, object]: ...

def parse_cells(
    text: bytes | bytearray,
    separator: int,
    cells: int,
    rows: int,
    wanted: Sequence[tuple[int, bool]],
    *,
    mark: bytes,
    markers: Iterable[bytes],
) -> list[ParsedColumn] | None: ...
