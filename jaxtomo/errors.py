"""The exceptions that users are meant to see."""


class InputError(ValueError):
    """The input is wrong. The message gives the file, the place and the remedy."""
