"""Cox regression: the partial likelihood, its tests, and the baseline that predictions need."""
