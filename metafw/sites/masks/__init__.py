"""Studies in which only totals over all sites are ever known."""
