"""Results side by side: the table, and the forest plot."""
