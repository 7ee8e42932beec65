"""The methods that a scenario can name, each with a line for the help text.

The schema, the options and the tests take their choices from these tables. Nothing is imported
here, so that `--help` stays quick.
"""

# Each name is a module of fusion/localizers/, with "_" for "-". See docs/contributing.md.
LOCALIZERS = {
    "joint": "position and velocity together",
    "two-step": "position, then velocity at that position",
    "position": "position alone",
    "geometric": "least squares on each pair's strongest delay",
}

SCHEMES = {
    "random": "a random share of each matrix",
    "peaks": "each pair's strongest range-Doppler peaks",
}

COMPLETIONS = {
    "auto": "als where that costs no accuracy, or else none",
    "als": "alternating least squares",
    "svt": "singular value thresholding",
    "svt-refit": "svt, then least squares",
    "zero-fill": "zeros for what was not sent",
    "none": "the observed entries alone",
}
