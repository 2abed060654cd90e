"""What all families start from and end in: settings, the study, risk sets, treatments, logits and reported blocks."""
