"""Rank estimators for experiments with non-compliance: two_stage_rank and iv_rank."""
