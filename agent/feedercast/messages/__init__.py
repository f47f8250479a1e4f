"""The wire format, shared by MQTT and Kafka. Topics here leave out `feedercast/<site>/in/` or `/out/`."""

from feedercast.messages.inbound import MAX_PAYLOAD_BYTES, parse, render_input
from feedercast.messages.outbound import Message, parse_command, render, supersedes

__all__ = [
    "MAX_PAYLOAD_BYTES",
    "Message",
    "parse",
    "parse_command",
    "render",
    "render_input",
    "supersedes",
]
