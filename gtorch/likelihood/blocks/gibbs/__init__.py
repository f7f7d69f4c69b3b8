"""A Monte Carlo likelihood from Gibbs sampling, for blocks that no exact algorithm covers."""
