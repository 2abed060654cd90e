"""What is said where starters and controls do not overlap, and which categories may then be left out."""
