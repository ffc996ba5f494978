"""Units as OPC UA describes them: by their common code in UNECE Recommendation 20 (OPC 10000-8, 5.6.3)."""

from asyncua import ua

_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_CODES = {
    "%": "P1", "ppm": "59",
    "degC": "CEL", "°C": "CEL", "degF": "FAH", "°F": "FAH", "K": "KEL",
    "bar": "BAR", "mbar": "MBR", "Pa": "PAL", "kPa": "KPA", "MPa": "MPA", "psi": "PS", "atm": "ATM",
    "mm Wg": "HP", "mmH2O": "HP",
    "m": "MTR", "cm": "CMT", "mm": "MMT", "m2": "MTK", "m3": "MTQ", "l": "LTR", "L": "LTR",
    "kg": "KGM", "t": "TNE", "kg/m3": "KMQ", "mg/m3": "GP",
    "kg/s": "KGS", "kg/h": "E93", "t/h": "E18",
    "m3/s": "MQS", "m3/h": "MQH", "l/min": "L2", "L/min": "L2", "m/s": "MTS",
    "ms": "C26", "s": "SEC", "min": "MIN", "h": "HUR", "d": "DAY", "Hz": "HTZ", "rpm": "M46",
    "W": "WTT", "kW": "KWT", "MW": "MAW", "J": "JOU", "kJ": "KJO", "kWh": "KWH",
    "V": "VLT", "A": "AMP", "mA": "4K",
}  # fmt: skip


def describe_unit(unit: str) -> ua.EUInformation:
    """The unit shows as the station file spells it. One with no code has the id -1."""
    code = _CODES.get(unit.replace("²", "2").replace("³", "3"))
    unit_id = int.from_bytes(code.encode(), "big") if code else -1
    return ua.EUInformation(_UNECE, unit_id, ua.LocalizedText(unit), ua.LocalizedText(unit))
