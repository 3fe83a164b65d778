"""Times metafw beside other tools on the same data, and compares the answers."""
