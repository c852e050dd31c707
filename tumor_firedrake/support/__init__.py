"""What every part needs: errors, checks of values, plain arrays, UFL helpers, and MPI ranks."""
