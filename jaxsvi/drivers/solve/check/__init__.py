"""The check of an answer by the values of its costs. It is a search, and no proof.

| file | its job |
|---|---|
| `standpoint` | The answer, and what a move from it gains |
| `curvature` | Where a cost curves least, which clears a convex one with no search |
| `lines` | The moves to try |
| `screen` | A quick look at them all, on a few draws and with no projection |
| `improve` | A sure gain from those of any player that the screen picks out |
| `rounds` | Solving again from the better point, and the status at the end |
"""
