"""Smoothed hazards: kernel_hazard and bandwidth_search."""
