"""Cohorts that meet a reform or an offer at different elapsed durations: policy_discontinuity and dynamic_iv."""
