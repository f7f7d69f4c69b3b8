"""Prevalences, their differences and the vector index.

Everything rests on one contract, `likelihood.PrevalenceLikelihood`: each group's log-likelihood as a function of its
prevalence. There are three ways to evaluate it, and `evaluation` chooses among them:

- `closed_form`, where each pool had one test of "any positive";
- `by_blocks`, for any protocol, where groups share nothing;
- `joint_profile`, where groups share pools or an estimated parameter, or blocks are sampled.

`estimators`, `intervals` and `clusters` see only the contract. `groups` puts the first two together for the public
functions, which are in `prevalence`, `differences` and `vector_index`. `bivariate` estimates two infections jointly.

`clusters` chooses how to allow for clusters: by the beta mixture (`beta_integral`, then `mixture`), or by the
`design_effect`. `cluster_cautions` has its warnings.
"""
