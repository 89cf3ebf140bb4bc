"""Runs jobs on threads or a cluster, and keeps their results so that a stopped run can go on."""
