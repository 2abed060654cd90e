"""The transformed durations of the rank estimators, and their scores."""
