"""What follows from a model: Hamiltonian, costates, control laws, and the certificate."""
