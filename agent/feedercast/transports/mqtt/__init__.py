"""The MQTT client, and meters and inverters that have topics and payloads of their own."""
