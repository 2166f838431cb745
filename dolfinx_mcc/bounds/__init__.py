"""Lower bounds on the objective, each from a certificate that holds for any multipliers."""
