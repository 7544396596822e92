"""From a problem to an answer. `methods/phased/` has the steps, and this folder all the rest.

| file | its job |
|---|---|
| `call` | `solve` itself: its arguments, progress and checkpoints |
| `task` | Those arguments, checked and traced |
| `sample_average` | The problem of a fixed number of draws, for `samples=` |
| `formulation` | The form of the problem to work on, and the phases for it |
| `progress` | The state of a run |
| `loop` | Steps, a check and a transition, until there is a status |
| `policy` | The transition: what follows a check |
| `termination` | When to stop, and with which status |
| `continuation` | Ramps in place of jumps, and how they narrow |
| `bundle` | The last phase, for a cost with kinks that get no ramp |
| `monitor` | A method of the user's choice, in place of the phases |
| `answer` | From the last state to a `Solution` |
| `check/` | The check of that answer by its costs |
| `implicit`, `secants` | Its derivative |
"""

from jaxsvi.drivers.solve.call import solve

__all__ = ["solve"]
