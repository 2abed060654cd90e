"""Errors, covariances and bands from each unit's influence on the estimates, without replicates."""
