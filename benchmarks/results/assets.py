"""Sites with several assets, and what those achieve beside one linear programme with perfect foresight."""

import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.results.cases import CASES, SOC_MAX, SOC_MIN, STEP_HOURS, Case, read_series
from benchmarks.results.dispatch_scores import CYCLING_COST, EFFICIENCY, TOLERANCE, share

SUM = "substation"  # of a site's metered nodes
OVERLOAD_COST, CURTAILMENT_COST = 1000, 10  # of a kW for a half-hour, where a kW of a day's peak costs 1


@dataclass(frozen=True)
class Site:
    name: str
    case: Case
    read_kw: Callable[[Path], pd.DataFrame]  # the metered nodes, given the data folder
    tables: str  # of its config, with `{control}` for the batteries'

    def config(self, control: str) -> str:
        return f'[site]\nid = "{self.name}"\ntimezone = "{self.case.timezone}"\n' + self.tables.format(
            control=control
        )


def _battery(name: str, node: str, power_kw: float, capacity_kwh: float) -> str:
    sizes = f"power_kw = {power_kw}\ncapacity_kwh = {capacity_kwh}\nmetered = false\n"
    control = 'control = "{control}"\nfollows_bounds = true\n'
    return f'[[battery]]\nid = "{name}"\nnode = "{node}"\nserves = "{SUM}"\n{sizes}{control}'


def _homes_and_solar_kw(data: Path) -> pd.DataFrame:
    homes = read_series(data / "data/ausgrid-solar-homes/load.csv.gz")["2012-01-01":]
    return pd.DataFrame({"homes": homes.load, "solar": -2 * homes.pv})


SITES = [
    Site(
        "two-batteries",
        replace(CASES["london"], first=date(2013, 11, 1)),
        lambda data: CASES["london"].load_kw(data)[["feeder_a", "feeder_b"]],
        '[[nodes]]\nid = "feeder_a"\n'
        '[[nodes]]\nid = "feeder_b"\nrating_kw = 30\n'
        f'[[nodes]]\nid = "{SUM}"\nsum_of = ["feeder_a", "feeder_b"]\nrating_kw = 44\n'
        + _battery("north", "feeder_a", 4, 10)
        + _battery("south", "feeder_b", 6, 15),
    ),
    Site(
        "curtailed-solar",
        replace(CASES["solar"], first=date(2012, 10, 15), last=date(2012, 12, 13)),
        _homes_and_solar_kw,
        '[[nodes]]\nid = "homes"\n'
        '[[nodes]]\nid = "solar"\n'
        f'[[nodes]]\nid = "{SUM}"\nsum_of = ["homes", "solar"]\nexport_rating_kw = 420\n'
        '[[curtailable]]\nid = "panels"\nnode = "solar"\ndirection = "export"\n'
        + _battery("store", SUM, 120, 400),
    ),
]


class SiteScorer:
    """Each curtailable asset is generation. An asset's power is what it adds to the flow."""

    def __init__(self, site: Site, metered_kw: pd.DataFrame) -> None:
        config, days = tomllib.loads(site.config("setpoint")), site.case.days()
        self.day = np.repeat(np.arange(len(days)), [len(day) for day in days])
        self.load_kw = metered_kw.reindex(days[0].append(days[1:]))
        self.load_kw[SUM] = self.load_kw.sum(axis=1, skipna=False)
        if self.load_kw[SUM].isna().any():
            raise ValueError(f"{site.name}: the load has gaps on the days of the trial")
        self.batteries = {each["id"]: each for each in config["battery"]}
        self.panels = {each["id"]: each for each in config.get("curtailable", [])}
        self.ratings_kw: dict[tuple[str, int], float] = {}  # by node and sign
        for node in config["nodes"]:
            import_kw = node.get("rating_kw")
            by_sign = {1: import_kw, -1: node.get("export_rating_kw", import_kw)}
            self.ratings_kw |= {(node["id"], sign): kw for sign, kw in by_sign.items() if kw}

    def powers_kw(self, assets_csv: Path) -> pd.DataFrame:
        """Each asset's in a replay, if real ones could have given them."""
        rows = pd.read_csv(assets_csv, parse_dates=["time"])
        powers_kw = rows.pivot(index="time", columns="asset", values="kw").reindex(self.load_kw.index)
        for name, battery in self.batteries.items():
            kw, slack_kwh = powers_kw[name], TOLERANCE * battery["capacity_kwh"]
            stored_kwh = STEP_HOURS * np.minimum(kw * EFFICIENCY, kw / EFFICIENCY).cumsum()
            is_in_band = stored_kwh.between(-slack_kwh, _usable_kwh(battery) + slack_kwh)
            if not (is_in_band & (kw.abs() <= (1 + TOLERANCE) * battery["power_kw"])).all():
                raise ValueError(f"{assets_csv}: {name} is not within its power and capacity")
        for name in self.panels:
            if not powers_kw[name].between(-0.01, self._generated_kw(name) + 0.01).all():
                raise ValueError(f"{assets_csv}: {name} gives up more than it generates")
        return powers_kw

    def shares(self, powers_kw: pd.DataFrame, best_kw: pd.DataFrame) -> dict[str, float]:
        """In % of perfect foresight's. With no battery, all of an overload on export would be curtailed."""
        all_kw = 0 * best_kw, powers_kw, best_kw
        overloads_kwh = [self._overload_kwh(each) for each in all_kw]
        shares = {
            "the overload": share(*overloads_kwh),
            "the mean daily peak": share(
                *(self._flow_kw(SUM, kw).groupby(self.day).max().mean() for kw in all_kw)
            ),
        }
        if self.panels:
            curtailed_kwh = [STEP_HOURS * kw[list(self.panels)].sum().sum() for kw in all_kw]
            shares["the generation that is lost"] = share(*np.add(overloads_kwh, curtailed_kwh))
        return shares

    def best_kw(self) -> pd.DataFrame:
        """The least overload, then the least curtailment, then the lowest daily peaks, from empty."""
        steps = len(self.day)
        programme, one = _Programme(), sparse.eye_array(steps)
        terms: dict[str, dict[int, sparse.sparray]] = {}  # by asset: its power, in the variables
        # No battery can waste energy by charging and discharging at once, so none discharges into export.
        room_kw = self.load_kw[SUM].to_numpy() + self.ratings_kw.get((SUM, -1), np.inf)
        for name, battery in self.batteries.items():
            charge = programme.add(steps, CYCLING_COST, high=battery["power_kw"])
            discharge = programme.add(steps, CYCLING_COST, high=room_kw.clip(0, battery["power_kw"]))
            energy = programme.add(steps, 0, high=_usable_kwh(battery))
            stored = {charge: STEP_HOURS * EFFICIENCY * one, discharge: -STEP_HOURS / EFFICIENCY * one}
            programme.hold(stored | {energy: sparse.eye_array(steps, k=-1) - one}, 0, low=0)
            programme.hold({charge: one, discharge: one}, battery["power_kw"])
            terms[name] = {charge: one, discharge: -one}
        for name in self.panels:
            terms[name] = {programme.add(steps, CURTAILMENT_COST, high=self._generated_kw(name)): one}

        def added(node: str, sign: int) -> dict[int, sparse.sparray]:
            return {key: sign * term for name in self._at(node) for key, term in terms[name].items()}

        for (node, sign), rating_kw in self.ratings_kw.items():
            excess = programme.add(steps, OVERLOAD_COST)
            programme.hold(added(node, sign) | {excess: -one}, rating_kw - sign * self.load_kw[node])
        day_of_step = sparse.coo_array((np.ones(steps), (np.arange(steps), self.day)))
        peak = programme.add(day_of_step.shape[1], 1, low=-np.inf)
        programme.hold(added(SUM, 1) | {peak: -day_of_step}, -self.load_kw[SUM])
        values = programme.solve()
        powers_kw = {
            name: sum(term @ values[key] for key, term in own.items()) for name, own in terms.items()
        }
        return pd.DataFrame(powers_kw, self.load_kw.index)

    def _at(self, node: str) -> list[str]:
        return [name for name, each in (self.batteries | self.panels).items() if node in (each["node"], SUM)]

    def _flow_kw(self, node: str, powers_kw: pd.DataFrame) -> pd.Series:
        return self.load_kw[node] + powers_kw[self._at(node)].sum(axis=1)

    def _overload_kwh(self, powers_kw: pd.DataFrame) -> float:
        return STEP_HOURS * sum(
            (sign * self._flow_kw(node, powers_kw) - rating_kw).clip(lower=0).sum()
            for (node, sign), rating_kw in self.ratings_kw.items()
        )

    def _generated_kw(self, name: str) -> np.ndarray:
        return (-self.load_kw[self.panels[name]["node"]]).clip(lower=0).to_numpy()


def _usable_kwh(battery: Mapping) -> float:
    return (SOC_MAX - SOC_MIN) * battery["capacity_kwh"]


class _Programme:
    """A linear programme in blocks of variables, each known by its number."""

    def __init__(self) -> None:
        self._blocks: list[np.ndarray] = []  # each with rows of costs, lower bounds and upper bounds
        self._rows: list[tuple[dict[int, sparse.sparray], object, object]] = []

    def add(self, count: int, cost: float, low: float = 0, high: object = np.inf) -> int:
        self._blocks.append(np.array([np.broadcast_to(each, count) for each in (cost, low, high)], float))
        return len(self._blocks) - 1

    def hold(self, terms: dict[int, sparse.sparray], high: object, low: object = -np.inf) -> None:
        self._rows.append((terms, low, high))

    def solve(self) -> list[np.ndarray]:
        counts, constraints = [each.shape[1] for each in self._blocks], []
        for terms, low, high in self._rows:
            height = next(iter(terms.values())).shape[0]
            blocks = [terms.get(key, sparse.coo_array((height, count))) for key, count in enumerate(counts)]
            constraints.append(LinearConstraint(sparse.hstack(blocks), low, high))
        costs, lows, highs = np.hstack(self._blocks)
        solution = milp(costs, constraints=constraints, bounds=Bounds(lows, highs))
        if not solution.success:
            raise RuntimeError(solution.message)
        return np.split(solution.x, np.cumsum(counts[:-1]))
