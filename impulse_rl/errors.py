"""The two ways a run can end that the user hears of without a traceback."""


class InputError(ValueError):
    """Bad input. The message names the key or line, what was given and what to change."""


class DirectoryTaken(InputError):
    """The run directory belongs to other settings or another process, and was left untouched."""


class UnknownGroup(InputError, KeyError):
    """A fleet is a mapping, so this is a KeyError too."""

    __str__ = BaseException.__str__  # KeyError would put the message in quotes


class Diverged(ArithmeticError):
    """A solver's iterates stopped being meaningful."""
