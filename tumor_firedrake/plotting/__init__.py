"""The pictures of a run. Nothing here imports Firedrake.

`scene` cuts a snapshot into what can be drawn, `panels` draws that into one pair of axes, and
`pictures`, `anatomy` and `comparison` put panels together into figures.
"""
