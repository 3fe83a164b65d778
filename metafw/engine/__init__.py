"""Running an analysis: on one source, or across sites."""
