"""One simulated Modbus device, with the registers that a config names.

SunSpec models are laid out by pysunspec2, so this also checks the agent's.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from pymodbus.constants import ExcCodes
from sunspec2.device import Model, get_model_def
from sunspec2.mdef import ModelDefinitionError

from feedercast.errors import UserError
from feedercast.transports.modbus.config import ModbusConfig, Table
from feedercast_sim.live.modbus_field import Field
from feedercast_sim.live.modbus_inverter import SimulatedInverter
from feedercast_sim.live.modbus_server import RegisterBank

SUNSPEC_ADDRESS, METER_MODEL = 40_000, 203
REPEATS = 6  # of a model's repeating group


class SimulatedDevice(RegisterBank):
    def __init__(self, up_to_date: Callable[[], AbstractContextManager[float]]) -> None:
        """`up_to_date` brings the plant up to the clock, holds it there, and gives the time."""
        super().__init__()
        self.inverters: list[SimulatedInverter] = []
        self._up_to_date = up_to_date
        self._models: dict[int, tuple[int, Model]] = {}  # with their addresses
        self._end = SUNSPEC_ADDRESS + 2

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        with self._up_to_date():
            return super().read(table, addresses)

    def write(self, addresses: range, values: list[int]) -> ExcCodes | None:
        with self._up_to_date() as now_s:
            refusal = super().write(addresses, values)
            if not refusal:
                for inverter in self.inverters:
                    inverter.written(addresses, now_s)
            return refusal

    def field(self, address: int | str, mapping: ModbusConfig, kind: str | None = None) -> Field:
        """Make the registers, at zero."""
        if isinstance(address, str):
            made = self._point(address)
        else:
            made = Field(self.words[mapping.register], address, kind or str(mapping.type), mapping.word_order)
        if made.scale_factor:
            made.scale_factor.set(0)
        made.set(0)
        return made

    def _point(self, point: str) -> Field:
        model_id, _, name = point.partition(".")
        repeat, _, name = name.rpartition(".")
        try:
            start, model = self._model(METER_MODEL if model_id == "meter" else int(model_id))
            (group,) = [each[int(repeat) - 1] for each in model.groups.values()] if repeat else [model]
            found = group.points[name]
        except (LookupError, ValueError, ModelDefinitionError):
            raise UserError(f"modbus.address: pysunspec2 knows no point {point}") from None
        words, kind = self.words["holding"], re.sub("acc|enum|bitfield", "uint", found.pdef["type"])
        scale = model.points.get(found.pdef.get("sf"))
        scale_factor = Field(words, start + scale.offset, "int16") if scale else None
        return Field(words, start + found.offset, kind, scale_factor=scale_factor)

    def _model(self, model_id: int) -> tuple[int, Model]:
        """It is added to the chain, with every point unimplemented."""
        if not self._models and model_id != 1:
            self._model(1)
        if model_id not in self._models:
            groups = get_model_def(model_id)["group"].get("groups", [])
            data = {group["name"]: [None] * REPEATS for group in groups if group.get("count") == 0}
            self._models[model_id] = self._end, (model := Model(model_id=model_id, data=data or None))
            words = np.frombuffer(model.get_mb() + b"\xff\xff\0\0", ">u2").tolist()
            self.words["holding"].update(enumerate(words, self._end))
            self.words["holding"].update(enumerate(np.frombuffer(b"SunS", ">u2").tolist(), SUNSPEC_ADDRESS))
            self._end += len(words) - 2
        return self._models[model_id]
