# A sulfur burner's waste-heat boiler under three-element level control and steam pressure control.
# docs/boiler.md describes the model and where its figures come from.
name: boiler
description: Sulfur burner and steam drum
scan: 500 ms

plant:
  boiler: {type: boiler, sulfur_flow: 4.3, initial_pressure: 45, initial_level: 0.92}

inputs:
  LT-201:
    description: Drum level
    unit: m
    range: [0, 1.8]
    sim: boiler.level
    field: {device: rack, input_register: 0, format: int16, raw: [0, 27648]}
  PT-202:
    description: Drum pressure
    unit: bar
    range: [0, 80]
    sim: boiler.pressure
    field: {device: rack, input_register: 1, format: int16, raw: [0, 27648]}
  FT-203:
    description: Steam flow
    unit: kg/s
    range: [0, 40]
    sim: boiler.steam_flow
    field: {device: rack, input_register: 2, format: int16, raw: [0, 27648]}
  FT-204:
    description: Feedwater flow
    unit: kg/s
    range: [0, 40]
    sim: boiler.feed_flow
    field: {device: rack, input_register: 3, format: int16, raw: [0, 27648]}
  FT-205:
    description: Sulfur flow
    unit: kg/s
    range: [0, 10]
    sim: boiler.sulfur_flow
    field: {device: rack, input_register: 4, format: int16, raw: [0, 27648]}
  TT-206:
    description: Flue gas exit temperature
    unit: degC
    range: [0, 1200]
    sim: boiler.gas_exit_temperature
    field: {device: rack, input_register: 5, format: int16, raw: [0, 27648]}

blocks:
  LIC-201:
    type: three_element
    description: Drum level
    pv: LT-201
    steam_flow: FT-203
    feed_flow: FT-204
    sp: 0.92
    sp_min: 0.4
    sp_max: 1.4
    level: {kp: 30, ti: 400 s}
    flow: {kp: 2, ti: 3 s}
    # The same loop gain as `level`, through a valve that passes 28 kg/s.
    single: {kp: 107.14, ti: 400 s}
    trim_limit: 14
    low_load: 4
    hysteresis: 1
  PIC-202:
    type: pid
    description: Drum pressure
    pv: PT-202
    sp: 45
    sp_min: 20
    sp_max: 55
    action: direct
    kp: 10
    ti: 40 s

# This station cannot put the burner out, so shutting either valve would do harm:
# the safe values are the openings at design load.
outputs:
  LV-201:
    description: Feed valve
    from: LIC-201.out
    unit: "%"
    range: [0, 100]
    safe: 50
    sim: boiler.feed_valve
    field: {device: rack, holding_register: 0, format: float32}
  PV-202:
    description: Steam valve
    from: PIC-202.out
    unit: "%"
    range: [0, 100]
    safe: 30
    sim: boiler.steam_valve
    field: {device: rack, holding_register: 2, format: float32}

devices:
  rack: {type: modbus_tcp, host: 127.0.0.1, port: 5020}
