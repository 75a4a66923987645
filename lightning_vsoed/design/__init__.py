"""From a posterior to a design: expected gain, utilities and the search."""
