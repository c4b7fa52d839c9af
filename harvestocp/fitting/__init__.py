"""Maximum likelihood: from catches and indices to parameters, their intervals and a certificate."""
