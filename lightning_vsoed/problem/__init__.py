"""What a user declares: models, priors, design spaces, cost and goal."""
