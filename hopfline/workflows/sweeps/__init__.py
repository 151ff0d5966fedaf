"""Many diagrams over a third parameter, or many simulations over a diagram."""
