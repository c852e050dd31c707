"""Newton's method for one form on one mesh, its presets, and a user's options."""
