"""Reading users' files and writing our own, whatever they hold. Nothing here imports Firedrake."""
