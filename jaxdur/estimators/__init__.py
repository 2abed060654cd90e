"""One package per family of estimators. docs/development.md says which file does what."""
