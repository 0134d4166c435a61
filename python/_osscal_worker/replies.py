"""What a worker says in place of a run's outputs."""


class CannotLoad(Exception):
    """The function cannot be had in this process, which is no failure of a run."""


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, CannotLoad) else f"{type(error).__name__}: {error}"
