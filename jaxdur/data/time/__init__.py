"""Dates, and the clock that all durations of an analysis are put on."""
