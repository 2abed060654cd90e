"""What a result shows when it is printed."""
