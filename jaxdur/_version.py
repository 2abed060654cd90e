__version__ = "0.3.0"

# Raised with every change that can alter a number. Stored work of another revision is checked before it is used.
REVISION = 8
