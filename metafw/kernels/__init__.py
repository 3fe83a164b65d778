"""The compiled loops. Each checks its arguments' shapes and releases the GIL.

Plugin authors usually reach the sandwich kernels through `metafw.regression.Design`.
"""

from metafw.kernels._arrow import are_tidy, as_stored, doubles, factorize_texts
from metafw.kernels._atoms import atoms, factorize, hash_texts, mix
from metafw.kernels._bins import bins_of, merge_atoms, tally_bins, thin_atoms
from metafw.kernels._cells import parse_cells
from metafw.kernels._groups import components, group_posteriors, sweep
from metafw.kernels._packing import (
    Packed,
    group_order,
    interleave,
    moments,
    narrowed,
    pack,
    pack_segments,
    piece_offsets,
    unpack,
    without_point,
)
from metafw.kernels._polynomials import lp_influences, lp_moments, lp_polynomials, lp_response_influences
from metafw.kernels._records import Quoting, is_plain, joined, scan_records, unset_bytes
from metafw.kernels._sandwich import Matrix, glm_rows
from metafw.kernels._screening import Coded, Responses
from metafw.kernels._solvers import coordinate_descent, efron_sums, ordered_pivots, running_sums
from metafw.kernels._trees import TimeTree

__all__ = [
    "Coded",
    "Matrix",
    "Packed",
    "Quoting",
    "Responses",
    "TimeTree",
    "are_tidy",
    "as_stored",
    "atoms",
    "bins_of",
    "components",
    "coordinate_descent",
    "doubles",
    "efron_sums",
    "factorize",
    "factorize_texts",
    "glm_rows",
    "group_order",
    "group_posteriors",
    "hash_texts",
    "interleave",
    "is_plain",
    "joined",
    "lp_influences",
    "lp_moments",
    "lp_polynomials",
    "lp_response_influences",
    "merge_atoms",
    "mix",
    "moments",
    "narrowed",
    "ordered_pivots",
    "pack",
    "pack_segments",
    "parse_cells",
    "piece_offsets",
    "running_sums",
    "scan_records",
    "sweep",
    "tally_bins",
    "thin_atoms",
    "unpack",
    "unset_bytes",
    "without_point",
]
