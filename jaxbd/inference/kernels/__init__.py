"""MCMC moves as BlackJAX algorithms. They know nothing of trees, files or NumPyro."""
