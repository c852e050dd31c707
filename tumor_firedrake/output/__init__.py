"""The files of a run and its pictures. Nothing here imports Firedrake or knows of other ranks."""
