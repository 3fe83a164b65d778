"""The answer of a run, and the forms it is shown and stored in."""
