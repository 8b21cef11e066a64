"""What differs between batch systems: their directives, their commands and their words."""
