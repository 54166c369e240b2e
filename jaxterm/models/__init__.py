"""Models: parameters, priors, loadings, transitions and simulation."""
