"""Job files, their output folders, and Monte Carlo studies. No statistics live here."""
