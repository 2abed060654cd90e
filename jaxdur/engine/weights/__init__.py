"""Bootstrap weights, drawn on the device."""
