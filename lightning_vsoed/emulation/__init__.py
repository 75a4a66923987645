"""From calls of a slow or likelihood-free simulator to a learned likelihood, with its accuracy."""
