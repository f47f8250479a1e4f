"""When is a site loaded? When it is first needed, and again after a bug, but not over and over."""

import logging
import math

from feedercast.config import Config
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.errors import UserError
from feedercast.runtime.durable import DurableSite
from feedercast.runtime.host import Host
from feedercast.runtime.store import BufferedStore
from feedercast.site.orders import OrderBook
from feedercast.slots import STEP_S

log = logging.getLogger(__name__)

RETRY_S = 300  # before a site that has failed twice in quick succession is tried again


class SiteLoader:
    def __init__(self, store: BufferedStore, host: Host, relearns_in_background: bool) -> None:
        self._store, self._host, self._relearns_in_background = store, host, relearns_in_background
        self.durable: DurableSite | None = None
        self.has_failed = False  # it has met a bug, and has not been loaded since
        self._failed_s = self._retry_s = self._relearn_retry_s = -math.inf  # by the monotonic clock

    @property
    def is_due(self) -> bool:
        return self.durable is None and self._host.monotonic() >= self._retry_s

    def load(self, config: Config, orders: OrderBook) -> DurableSite:
        host = self._host
        durable = DurableSite(config, self._store, self._solve, host.heartbeat, self._relearns_in_background)
        durable.recover(orders)
        host.metrics.restored(durable.recovered_from)
        self.durable, self.has_failed = durable, False
        return durable

    def drop_after_bug(self, may_recur: bool) -> None:
        self._host.metrics.failed()
        self.durable, self.has_failed = None, True
        if may_recur:
            now_s = self._host.monotonic()
            is_again = now_s - self._failed_s < 2 * RETRY_S
            self._failed_s, self._retry_s = now_s, now_s + RETRY_S if is_again else now_s

    @property
    def is_relearning(self) -> bool:
        if self.durable is None or not self.durable.is_relearning:
            return False
        return self._host.monotonic() >= self._relearn_retry_s

    def relearn_a_day(self) -> bool:
        """Returns whether the site has got new models."""
        assert self.durable
        try:
            return self.durable.relearn_a_day()
        except UserError:
            raise
        except Exception:  # it is done on another site, so this one goes on with the models that it has
            log.exception("Relearning %r met a bug in feedercast", self._store.site_id)
            self._host.metrics.failed()
            self._relearn_retry_s = self._host.monotonic() + STEP_S
            self.durable.start_relearning()
            return False

    def _solve(self, request: SolveRequest) -> Solved | SolveFailed:
        self._host.heartbeat()
        return self._host.metrics.timed_solve(self._host.solve, request)
