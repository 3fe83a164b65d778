"""The simulation studies of the four papers, rerun through the public API: `python -m studies`."""
