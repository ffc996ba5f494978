from loopwright.opcua import units

# The column UnitId of Schema/UNECE_to_OPCUA.csv in the OPC Foundation's repository UA-Nodeset.
UNIT_IDS = {
    "degC": 4408652, "°C": 4408652, "degF": 4604232, "°F": 4604232, "K": 4932940,
    "bar": 4342098, "mbar": 5063250, "Pa": 5259596, "kPa": 4935745, "MPa": 5066817, "psi": 20563,
    "atm": 4281421, "mm Wg": 18512, "mmH2O": 18512,
    "m": 5067858, "cm": 4410708, "mm": 5066068, "m2": 5067851, "m3": 5067857, "l": 5002322, "L": 5002322,
    "kg": 4933453, "t": 5525061, "kg/m3": 4934993, "mg/m3": 18256,
    "kg/s": 4933459, "kg/h": 4536627, "t/h": 4534584,
    "m3/s": 5067091, "m3/h": 5067080, "l/min": 19506, "L/min": 19506, "m/s": 5067859,
    "ms": 4403766, "s": 5457219, "min": 5065038, "h": 4740434, "d": 4473177, "Hz": 4740186, "rpm": 5059638,
    "W": 5723220, "kW": 4937556, "MW": 5062999, "J": 4869973, "kJ": 4934223, "kWh": 4937544,
    "V": 5655636, "A": 4279632, "mA": 13387,
    # The codes P1 and 59 in ASCII, from Schema/rec20_latest_a2-3.csv there.
    "%": 0x5031, "ppm": 0x3539,
}  # fmt: skip


def test_every_unit_has_its_id_from_the_foundations_table():
    assert {unit: units.describe_unit(unit).UnitId for unit in units._CODES} == UNIT_IDS


def test_a_unit_keeps_its_spelling_with_or_without_an_id():
    for unit, number in [("m³/h", 5067080), ("mg/Nm3", -1)]:
        described = units.describe_unit(unit)
        assert (described.DisplayName.Text, described.UnitId) == (unit, number)
