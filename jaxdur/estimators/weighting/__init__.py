"""Treatments that start during a spell: dynamic_ipw."""
