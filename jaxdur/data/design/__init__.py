"""The design of a regression: from a formula to columns, and from those to the ones that a model can estimate."""
