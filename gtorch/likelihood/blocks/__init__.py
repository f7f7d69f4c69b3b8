"""Algorithms that sum a block's latent statuses out of its likelihood.

A **block** is a set of individuals who are linked, directly or not, by shared tests. Blocks are independent, so the
likelihood of the data is the product of the blocks' marginal likelihoods. `enumeration.py` defines those, and is the
file to read first. Every other algorithm is tested against the same sum.

The algorithms share three words:

- A **unit** has one latent status. Where tests ask only whether any member is positive, individuals who were in
  exactly the same tests are merged into one unit, which is negative only if all of them are. Elsewhere each individual
  is a unit. A unit's `log_negative` is log P(negative): the sum of its individuals' log(1 − p).
- A **slot** is a unit's position in its block: 0, 1, 2, ... A batch of blocks is laid out as `(slot, block)`, in which
  a block with fewer units leaves its last slots empty.
- A **cell** is a position in that layout once it is flattened: slot × number of blocks + block.

In a shape, `point` runs over the values of θ that are evaluated at once, such as one for each λ of a path.

`pools.py` and `structure.py` recognise the blocks' shapes, `planner.py` offers each block to the algorithms of
`registry.py`, and `algorithm.py` is the contract that they keep.
"""
