"""The likelihood of groups whose rows are independent given their normal random effects.

With heavy-tailed or censored rows, a group's likelihood is an integral over its effects that has
no closed form. It is found here by adaptive quadrature.

A *cell* is one integral: one group of one member of the batch. Within this package the N cells
of a whole batch lie along the first axis. A cell has m rows, c effects and K nodes, so that values
are (N, m, K) and nodes (N, c, K). The effects are b = Λu with D = ΛΛ', and every node is a value
of the standard normal u. The log-likelihood of a cell's rows, given u, is called g.

Read the files in this order:

- `integrated_block.py` lays a block's rows out as cells.
- `independent.py` gives g and its derivatives, and `subgroups.py` does so for two nested levels.
- `peaks.py` finds where each integrand is highest, `rules.py` places nodes there, and
  `quadrature.py` refines the rules until they agree.
- `integrals.py` turns the nodes into a log-likelihood, a score and a Hessian.
- `integrated_stack.py` and `integrated_kind.py` hand these to the rest of the engine.
- `given_data.py` predicts the effects, `draws.py` draws new data, and `simulated_bias.py` uses
  those draws to find the bias.
"""
