"""Other people's mistakes. Any other exception is our bug, and should be loud."""


class UserError(Exception):
    """A config, file or flag is wrong. The command line prints the one-line message and exits."""


def missing_extra(what: str, module: str | None, extra: str) -> UserError:
    return UserError(f'{what} needs {module}. In the project\'s folder, run: pip install ".[{extra}]"')


class BadMessageError(Exception):
    """A message can't be used. A driver counts it under `kind`, logs it and carries on."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind
