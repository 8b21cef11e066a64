"""Arrays from the files that users bring, and their placing on a grid."""
