"""When treatments act, where a baseline is cut, and what the rounding of exits hides."""
