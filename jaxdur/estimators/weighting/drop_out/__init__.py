"""The models of censoring."""
