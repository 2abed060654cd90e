"""What logits, Cox models and likelihoods share: one solver, and one account of what a fit could not estimate."""
