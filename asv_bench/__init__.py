"""The asv suite, and the race against other tools."""
