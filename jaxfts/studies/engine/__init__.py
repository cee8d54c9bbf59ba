"""Runs the tasks of any kind of study, here or on a cluster, and stores their results."""
