"""Stand-ins for the operations that XLA does slowly on a CPU."""
