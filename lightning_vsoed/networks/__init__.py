"""History encoders, posterior heads, actors and critics."""
