"""The two ways in which a command ends badly."""


class InputError(ValueError):
    """A scenario, recording or option is wrong; the message names the cause."""


class RunError(RuntimeError):
    """The input was sound, but the run could not be finished."""
