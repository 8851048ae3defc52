"""What jaxbd raises and warns."""


class InputError(ValueError):
    """A file, tree or argument cannot be used. The message names the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """The chains stopped before they met the convergence criteria."""


class LostProcess(OSError):
    """A run over several hosts cannot go on."""

    def __init__(self) -> None:
        super().__init__(
            "A process of the cluster has stopped; its own log says why. Start the job again, "
            "with --resume if it is a command."
        )
