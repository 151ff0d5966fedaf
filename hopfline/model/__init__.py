"""Model file -> checked expression tree -> terms, exact derivatives and evaluation tapes."""
