"""The files of a run. Nothing here imports Firedrake or knows of other ranks.

`folder` owns the run's folder. It writes through one module for each kind of file: `history`,
`fields`, `checkpoints` and `anatomy`. docs/running.md gives their formats.
"""
