"""`describe` under masks: counts first, and then sums over cells that those have shown to be large enough."""
