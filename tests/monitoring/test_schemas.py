"""The published schemas, against what crosses a real broker."""

import json
import runpy

import pytest
from jsonschema import Draft202012Validator, ValidationError

from feedercast import events, messages
from feedercast.conditions import Condition
from feedercast.errors import BadMessageError
from feedercast.gateway.session import last_will
from feedercast.monitoring.latest import Latest
from feedercast.monitoring.telemetry import telemetry
from feedercast.outputs import Alarm, Bound, Cap, Command, OrderReply
from tests import needs
from tests.gateway.rig import START

SCHEMAS = needs.ROOT / "docs/schemas"
TIME = "2024-03-01T17:00:00Z"


def closed(schema):
    """Subscribers must allow new fields, but we must describe each one that we send."""
    if not isinstance(schema, dict):
        return schema
    return {key: closed(value) for key, value in schema.items()} | (
        {"additionalProperties": False} if schema.get("type") == "object" else {}
    )


def validate(topic, payload):
    way, name, *_ = topic.split("/")
    schema = json.loads((SCHEMAS / way / f"{name}.json").read_text())
    Draft202012Validator(closed(schema)).validate(json.loads(payload))
    return f"{way}/{name}"


def test_the_files_are_current_and_are_schemas():
    stored = {
        str(path.relative_to(SCHEMAS)): json.loads(path.read_text()) for path in SCHEMAS.glob("*/*.json")
    }
    made = runpy.run_path(SCHEMAS / "generate.py")["schemas"]()
    assert stored == json.loads(json.dumps(made)), "run: python docs/schemas/generate.py"
    for schema in stored.values():
        Draft202012Validator.check_schema(schema)


def test_every_kind_of_message_is_valid(live):
    received = [(each.topic.split("/", 2)[2], each.payload) for each in live.client.messages]
    order = events.LimitOrder("flex-17", "a", START * 1800, (START + 2) * 1800, import_kw=250)
    rarer_inputs = [
        order,
        events.LimitOrder("flex-17"),
        events.Gap("a", START),
        events.TopOil("a", START * 1800, 64.5),
        events.Prices((START,), (0.3,), (0.1,)),
        events.Weather((START,), (4.0,), (0.0,)),
        events.PointForecast("a", (START,), (120.0,)),
        events.Pause(True, "works"),
    ]
    rarer_outputs = [
        OrderReply(START, order, "accepted"),
        OrderReply(START, order, "missed", None, 2.0, 1.0, 0),
        OrderReply(START, events.LimitOrder("flex-17"), "cancelled"),
        Command(START, 0, 0.0, None, None, "safe", "paused", shadow=True),
        Alarm(START, Condition("battery_stale", "No report.", asset="north"), raised=False),
        OrderReply(START, order, "rejected", reason="to: has passed"),
        Command(
            START, 0, 0.0, None, None, "normal", "", asset="north", bounds=(Bound("a", "rating", 300.0),)
        ),
        Cap("panels", START, 0, 80.0, 0.0, "normal", "", (Bound("a", "order", None, -50.0),), (80.0, None)),
        Cap("panels", START, 0, None, 0.0, "normal", "", shadow=True),
    ]
    made = [(f"in/{topic}", payload) for topic, payload in map(messages.render_input, rarer_inputs)]
    made += [
        (f"out/{each.topic}", each.payload) for each in (messages.render("elm", o) for o in rarer_outputs)
    ]
    made.append(("out/telemetry", telemetry(Latest(live.rig.config).view()).payload))
    made.append(("out/status", last_will(live.rig.config).payload))

    checked = {validate(topic, payload) for topic, payload in received + made if topic != "in/nonsense"}
    assert checked == {f"{path.parent.name}/{path.stem}" for path in SCHEMAS.glob("*/*.json")}


@pytest.mark.parametrize(
    ("topic", "body"),
    [
        ("load/a", {"time": TIME}),
        ("load/a", {"time": TIME, "kw": None}),
        ("load/a", {"time": TIME, "kw": 1, "minutes": 60}),
        ("battery", {"time": TIME, "kw": 0, "soc": 50}),
        ("price", {"times": [], "import_per_kwh": []}),
    ],
)
def test_the_agent_and_the_schema_refuse_alike(topic, body):
    payload = json.dumps(body).encode()
    with pytest.raises(BadMessageError):
        messages.parse(topic, payload)
    with pytest.raises(ValidationError):
        validate(f"in/{topic}", payload)
