"""A model on a grid: the semi-discrete system, its states, and what is measured on them."""
