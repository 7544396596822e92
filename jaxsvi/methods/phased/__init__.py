"""Newton-type methods in phases, on one growing sample: the steps of `solve`'s default.

| file | its job |
|---|---|
| `state` | The phases in their order, the plan of a run, and its one flat state |
| `steps` | A step of each phase, when a phase gives up, and where the next sets out |
| `sample` | The check of a point, and what it says of the sample |
| `sample_size` | How many draws to take |
| `method` | The same as a `Method`, for `bind`, `compare` and `unroll` |

`drivers/solve/` adds when to stop, and ramps for an operator that jumps.
"""
