"""Draws bootstrap weights, runs statistics over them in chunks, and turns the replicates into intervals."""
