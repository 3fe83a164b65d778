"""Terms that each partition has to itself, beside the common ones.

The information is then an arrowhead. Given the common terms, each partition fits its own, and the Schur complements of
their blocks add up to the sums of the common terms alone. So a model's own solver works on those unchanged.
"""
