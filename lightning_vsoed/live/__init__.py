"""Live experiments and their posteriors, for any advisor."""
