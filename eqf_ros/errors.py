"""The one exception that users are meant to see."""


class EqfError(Exception):
    """Bad input or settings. The message names the cause and, where there is one, the cure."""
