"""The measurements behind the package's tuned constants.

From the top of the repository:  python -m benchmarks.constants [part of a name ...]

A name is written as `_solver.local.steps._PATIENCE`. With no argument every constant is measured,
which takes about half an hour. `--untimed` or `--timed` keeps only those trials whose cost is
counted or timed; the second kind needs an idle machine.

A trial runs one piece of work with a constant as it is, and then with other values: by default
half of it and twice it. Each line gives the change in cost and what became of the results. The
cost is the number of points at which a likelihood was evaluated, unless the trial says otherwise.
The comment above each constant quotes the outcome. Times there are from one thread of an AMD EPYC.
The hardest fits depend on rounding, so a count can differ slightly from one machine to another.

`trial.py` has the machinery, and `fits.py` some shared work. The folders follow the parts of the
package, and most of their files list the `TRIALS` for one job.
"""
