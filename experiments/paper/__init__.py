"""The experiments of An, Fang and Lin (2022). Run them with `python -m experiments.paper`.

Each has `compute(study)`, which gives its numbers, and `draw(numbers)` and `claims(numbers)`,
which read nothing else, so that saved numbers can be drawn and judged again.
"""
