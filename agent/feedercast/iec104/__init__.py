"""An IEC 60870-5-104 outstation. Only what imports `hat_drivers` needs the extra `iec104`."""
