"""Clusters that span partitions, and two-way clusters: their scores are summed by key before they are squared."""
