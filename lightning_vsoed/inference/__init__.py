"""From a history to a posterior: the likelihood, sequential Monte Carlo and the evidence."""
