# Meijer's four-bed SO2 converter, with each bed's inlet temperature under PID through its cooler.
# The beds and the setpoints are his. The coolers are assumed: a lag of two minutes, and a range from no
# cooling down to 300 degC. docs/converter.md has the model.
name: four-bed-converter
description: Four-bed SO2 converter with intercooling
scan: 5 s

plant:
  converter: {type: so2_converter}

inputs:
  TT-411:
    description: Bed 1 inlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed1.inlet_temperature
    alarms: {low: {limit: 390, hysteresis: 2, delay: 1 min}, bad: true}
    field: {device: rack, input_register: 0, format: float32}
  TT-412:
    description: Bed 1 outlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed1.outlet_temperature
    alarms: {high: {limit: 620, hysteresis: 3}}
    field: {device: rack, input_register: 2, format: float32}
  TT-421:
    description: Bed 2 inlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed2.inlet_temperature
    alarms: {low: {limit: 390, hysteresis: 2, delay: 1 min}, bad: true}
    field: {device: rack, input_register: 4, format: float32}
  TT-422:
    description: Bed 2 outlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed2.outlet_temperature
    field: {device: rack, input_register: 6, format: float32}
  TT-431:
    description: Bed 3 inlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed3.inlet_temperature
    alarms: {low: {limit: 390, hysteresis: 2, delay: 1 min}, bad: true}
    field: {device: rack, input_register: 8, format: float32}
  TT-432:
    description: Bed 3 outlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed3.outlet_temperature
    field: {device: rack, input_register: 10, format: float32}
  TT-441:
    description: Bed 4 inlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed4.inlet_temperature
    alarms: {low: {limit: 390, hysteresis: 2, delay: 1 min}, bad: true}
    field: {device: rack, input_register: 12, format: float32}
  TT-442:
    description: Bed 4 outlet temperature
    unit: degC
    range: [0, 700]
    sim: converter.bed4.outlet_temperature
    field: {device: rack, input_register: 14, format: float32}
  AT-451:
    description: Overall conversion
    range: [0, 1]
    sim: converter.conversion
    alarms: {low: {limit: 0.97, hysteresis: 0.002, delay: 5 min}}
    field: {device: rack, input_register: 16, format: float32}
  AT-452:
    description: SO2 emission
    unit: kg/h
    range: [0, 2000]
    sim: converter.emission
    field: {device: rack, input_register: 18, format: float32}

blocks:
  TIC-411: {type: pid, description: Bed 1 inlet, pv: TT-411, sp: 409.85, action: direct, kp: 1.0, ti: 2 min}
  TIC-421: {type: pid, description: Bed 2 inlet, pv: TT-421, sp: 474.85, action: direct, kp: 0.7, ti: 2 min}
  TIC-431: {type: pid, description: Bed 3 inlet, pv: TT-431, sp: 439.85, action: direct, kp: 1.0, ti: 2 min}
  TIC-441: {type: pid, description: Bed 4 inlet, pv: TT-441, sp: 419.85, action: direct, kp: 1.4, ti: 2 min}

# Fully open is safe: a cold bed stops converting, but a hot one ruins its catalyst.
outputs:
  TV-411:
    description: Cooler before bed 1
    from: TIC-411.out
    unit: "%"
    range: [0, 100]
    safe: 100
    sim: converter.cooler1
    field: {device: rack, holding_register: 0, format: float32}
  TV-421:
    description: Cooler before bed 2
    from: TIC-421.out
    unit: "%"
    range: [0, 100]
    safe: 100
    sim: converter.cooler2
    field: {device: rack, holding_register: 2, format: float32}
  TV-431:
    description: Cooler before bed 3
    from: TIC-431.out
    unit: "%"
    range: [0, 100]
    safe: 100
    sim: converter.cooler3
    field: {device: rack, holding_register: 4, format: float32}
  TV-441:
    description: Cooler before bed 4
    from: TIC-441.out
    unit: "%"
    range: [0, 100]
    safe: 100
    sim: converter.cooler4
    field: {device: rack, holding_register: 6, format: float32}

devices:
  rack: {type: modbus_tcp, host: 127.0.0.1, port: 5020}

scenarios:
  design-point:
    description: Meijer's first example, with cooling between the beds
    duration: 10 min
    expect:
      - {tag: TT-412, between: [573.85, 575.85]}
      - {tag: TT-422, between: [494.85, 496.85]}
      - {tag: AT-451, between: [0.983, 0.985]}
      - {tag: AT-452, between: [629, 642]}
  richer-feed:
    description: SO2 from 7 to 8 %; the beds run hotter and the coolers hold the inlets
    duration: 40 min
    events:
      - {at: 5 min, set: {converter.so2: 8}}
    expect:
      - {tag: TT-421, between: [470, 482]}
      - {tag: TT-421, after: 25 min, between: [474.75, 474.95]}
      - {tag: TT-431, after: 25 min, between: [439.75, 439.95]}
      - {tag: TT-441, after: 25 min, between: [419.75, 419.95]}
      - {tag: AT-452, after: 25 min, above: 700}
  double-absorption:
    description: Meijer's fourth example, with 90 % of the SO3 absorbed after bed 2
    duration: 40 min
    events:
      - {at: 5 min, set: {converter.bed3.absorbed: 90}}
    expect:
      - {tag: AT-451, final: [0.998, 1]}
      - {tag: AT-452, final: [40, 53]}
      - {tag: TT-441, after: 25 min, between: [419.75, 419.95]}
