"""What a series measures, as a function of the factors."""
