"""Normal forms: the solver of the homological equation, and the classification of its coefficients."""
