"""What follows from a model in theory: its compiled form, scales, Hamiltonian and control laws."""
