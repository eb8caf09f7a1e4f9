"""What all kinds of network share: the run's folder, its best model, the optimiser, scores."""
