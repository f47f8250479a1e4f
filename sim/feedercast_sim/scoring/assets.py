"""What a site's assets did together: to each node that carries their power, and each by itself."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from feedercast.config import Asset
from feedercast.slots import STEP_HOURS, Floats
from feedercast_sim.scoring.energy import energy_kwh, full_cycles
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.case import Added, Case


@dataclass(frozen=True)
class AssetScores:
    case: Case
    # To the flow, by asset: a row per played half-hour, at the file's interval.
    added_kw: Mapping[str, Floats]

    @property
    def nodes(self) -> list[str]:
        """Those that are rated or served."""
        served = {each.served for each in self.case.config.batteries}
        return [
            each for each in self.case.config.carrying() if each in served or self.case.limits.is_rated(each)
        ]

    def loadings(self, node: str) -> tuple[Loading, Loading]:
        """On the scored days, without the assets and with them."""
        case = self.case
        without = Loading.of(case, node, case.scored)
        added = Added(
            *(self._at_node_kw(node, each) for each in (case.config.batteries, case.config.curtailable))
        )
        return without, Loading.of(case, node, case.scored, added)

    def daily_range_kw(self, node: str) -> pd.DataFrame:
        """Each scored day's highest and lowest half-hour, without the assets and with them."""
        case = self.case
        load_kw = case.load_kw(node, case.scored)
        added_kw = self._at_node_kw(node, case.config.assets).mean(axis=1)
        flows_kw = pd.DataFrame({"without": load_kw, "with": load_kw + added_kw})
        by_day = flows_kw.groupby(case.day_numbers(case.scored)).agg(["max", "min"])
        return by_day.set_axis(pd.DatetimeIndex(case.dates(case.scored)))

    def by_node(self) -> pd.DataFrame:
        rows = {}
        for node in self.nodes:
            (before, after), peaks_kw = self.loadings(node), self.daily_range_kw(node).mean()
            rows[node] = {
                "mean_peak_before_kw": peaks_kw["without", "max"],
                "mean_peak_kw": peaks_kw["with", "max"],
                "overload_before_hours": before.overload_hours,
                "overload_hours": after.overload_hours,
                "overload_before_kwh": before.overload_kwh,
                "overload_kwh": after.overload_kwh,
            }
        return pd.DataFrame(rows, dtype=float).T

    def by_asset(self) -> pd.DataFrame:
        rows, scored = {}, self.case.scored_rows
        for battery in self.case.config.batteries:
            battery_kw = self.added_kw[battery.id][scored]
            rows[battery.id] = {
                "discharged_kwh": energy_kwh(-battery_kw),
                "cycles": full_cycles(battery, battery_kw),
            }
        for asset in self.case.config.curtailable:
            held_kw = -asset.sign * self.added_kw[asset.id][scored]
            output_kwh = energy_kwh(asset.sign * self.case.fine_load_kw(asset.node, self.case.scored))
            rows[asset.id] = {
                "curtailed_kwh": energy_kwh(held_kw),
                "curtailed_percent": 100 * energy_kwh(held_kw) / (output_kwh or np.nan),
                "curtailed_hours": STEP_HOURS * float((held_kw > 1e-6).mean(axis=1).sum()),
            }
        return pd.DataFrame(rows).T

    def played_kw(self, node: str, assets: Iterable[Asset]) -> Floats | None:
        """What these add to a node's flow in each played half-hour; None if it carries none of them."""
        shares = self.case.config.carrying().get(node, {})
        parts_kw = [shares[each.id] * self.added_kw[each.id] for each in assets if each.id in shares]
        return np.asarray(np.sum(parts_kw, axis=0).mean(axis=1)) if parts_kw else None

    def _at_node_kw(self, node: str, assets: Iterable[Asset]) -> Floats:
        """On the scored days, at the file's interval."""
        shares, rows = self.case.config.carrying()[node], self.case.scored_rows
        parts_kw = (shares[each.id] * self.added_kw[each.id][rows] for each in assets if each.id in shares)
        return np.asarray(sum(parts_kw, np.zeros(())))
