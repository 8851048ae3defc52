"""What jaxbd raises and warns."""


class InputError(ValueError):
    """A file, tree or argument cannot be used. The message names the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """The chains stopped before they met the convergence criteria."""
