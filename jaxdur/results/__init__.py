"""A result, its file format, its tables and its plots."""
