"""What tomorecon raises and warns."""


class InputError(ValueError):
    """A file, array or option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import tomorecon as tr
    >>> try:
    ...     tr.ParallelBeam(angles_deg=[0, 90], n_rays=0)
    ... except tr.InputError as error:
    ...     print(error)
    n_rays must be a whole number of at least 1, not 0.
    """


class TooLargeError(InputError, MemoryError):
    """A request needs more memory than there is."""


class TomoreconWarning(UserWarning):
    """The run goes on, but its result deserves a second look.

    Examples
    --------
    A script can turn these warnings into errors. Here a step that is far too long makes SIRT diverge.

    >>> import warnings
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> with warnings.catch_warnings(action="error", category=tr.TomoreconWarning):
    ...     tr.sirt(problem.geometry, problem.sinogram, relaxation=10.0)
    Traceback (most recent call last):
        ...
    tomorecon.errors.TomoreconWarning: The iteration diverged...
    """
