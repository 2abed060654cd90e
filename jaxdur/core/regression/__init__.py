"""Regressions in replicates: the design, the solver, and the likelihoods."""
