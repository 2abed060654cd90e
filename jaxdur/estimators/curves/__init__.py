"""Survival curves: kaplan_meier."""
