"""What the command line has asked of the agent: each request once, in the order in which they were made."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from feedercast.gateway.storage.requests import PAUSE_IN_FILE, Imported, PauseFiles, Request
from feedercast.gateway.storage.store import Store


class CommandLine:
    """Taking a request may start a solve, during which the next are taken. So none is read ahead."""

    def __init__(self, store: Store, state_dir: Path) -> None:
        self._store, self._files = store, PauseFiles(state_dir)
        self.answered: set[int] = set()  # until that is stored
        self.imports: dict[int, Imported] = {}  # by number: those that waited when `requests` last looked
        self._owes_pause = self._files.unsaved.exists()  # from the last run

    def requests(self) -> Iterator[Request]:
        """All but imports. A pause in a file is the last, as a command stores an older one before itself."""
        while found := self._look():
            number, request = found[0]
            self.answered.add(number)
            yield request
        if self._owes_pause or self._files.asked.exists():
            self._owes_pause = False
            with suppress(OSError):  # if it stays it is taken again, which changes nothing
                self._files.asked.replace(self._files.unsaved)
            yield PAUSE_IN_FILE

    def hold_next_start(self, is_needed: bool) -> None:
        """While the agent has a hold or a limit that a restart would lose."""
        with suppress(OSError):
            if is_needed or self._owes_pause:
                self._files.unsaved.touch()
            else:
                self._files.unsaved.unlink()

    def _look(self) -> list[tuple[int, Request]]:
        """Sets the imports aside, and returns the other requests that are unanswered."""
        unanswered = [each for each in self._store.requests().items() if each[0] not in self.answered]
        self.imports = {number: each for number, each in unanswered if isinstance(each, Imported)}
        return [(number, each) for number, each in unanswered if number not in self.imports]
