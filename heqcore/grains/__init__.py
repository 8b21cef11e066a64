"""The grains of a polycrystal, of which each member of a family holds many."""
