"""One module per estimator, each with an `analyse` function, and the parts that they share."""
