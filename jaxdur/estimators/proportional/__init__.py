"""Proportional hazards by maximum likelihood: mph."""
