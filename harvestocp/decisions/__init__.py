"""Problems with a finite number of decisions: choices, periodic starts, values for periods, and switch times."""
