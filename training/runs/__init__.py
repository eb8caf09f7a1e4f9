"""What signals and images share: the run's folder, its best model, the optimiser and scores."""
