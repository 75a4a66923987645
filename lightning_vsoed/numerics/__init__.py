"""Tools that know nothing of experiments."""
