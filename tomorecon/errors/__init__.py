"""What tomorecon raises and warns."""


class InputError(ValueError):
    """A file, array or option cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """A request needs more memory than there is."""


class TomoreconWarning(UserWarning):
    """The run goes on, but its result deserves a second look."""
