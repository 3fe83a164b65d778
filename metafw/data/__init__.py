"""One pass over the source: types, derived columns, levels, and compact partitions."""
