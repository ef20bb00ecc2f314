"""What is known in advance: covariates and holidays."""
