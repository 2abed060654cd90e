"""Slow, obvious NumPy versions of what jaxdur computes."""
