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
    alarms:
      high_high: {limit: 1.6, hysteresis: 0.02}
      high: {limit: 1.1, hysteresis: 0.02, delay: 5 s}
      low: {limit: 0.75, hysteresis: 0.02, delay: 5 s}
      low_low: {limit: 0.3, hysteresis: 0.02, priority: critical}
      bad: true
  PT-202:
    description: Drum pressure
    unit: bar
    range: [0, 80]
    sim: boiler.pressure
    field: {device: rack, input_register: 1, format: int16, raw: [0, 27648]}
    alarms:
      high_high: {limit: 58, hysteresis: 0.5, priority: critical}
      high: {limit: 50, hysteresis: 0.5}
      low: {limit: 40, hysteresis: 0.5, delay: 10 s, priority: low}
      bad: true
  FT-203:
    description: Steam flow
    unit: kg/s
    range: [0, 40]
    sim: boiler.steam_flow
    field: {device: rack, input_register: 2, format: int16, raw: [0, 27648]}
    alarms: {bad: {priority: medium}}
  FT-204:
    description: Feedwater flow
    unit: kg/s
    range: [0, 40]
    sim: boiler.feed_flow
    field: {device: rack, input_register: 3, format: int16, raw: [0, 27648]}
    alarms: {bad: {priority: medium}}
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
    alarms:
      high: {limit: 900, hysteresis: 10, delay: 30 s, priority: low}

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

web:
  picture:
    file: boiler.svg
    values:
      LIC-201: [330, 100]
      PIC-202: [780, 28]
      FT-203: [800, 100]
      FT-204: [170, 176]
      FT-205: [125, 300]
      TT-206: [850, 326]
      LV-201: [330, 210]
      PV-202: [940, 126]
      boiler.flame_temperature: [335, 326]
      boiler.duty: [620, 326]

scenarios:
  steam-valve-step:
    description: Stojnic's first simulation. More steam is drawn, and the level swells as the pressure falls.
    duration: 15 min
    events:
      - {at: 100 s, set: {PIC-202.mode: manual, PIC-202.manual_out: 31}}
      - {at: 300 s, set: {PIC-202.mode: auto}}
    expect:
      - {tag: LT-201, before: 300 s, peak: [0.938, 0.942]}
      - {tag: PT-202, before: 300 s, trough: [43.08, 43.14]}
      - {tag: LT-201, after: 300 s, trough: [0.866, 0.8758]}
      - {tag: PT-202, after: 410 s, between: [44.9, 45.1]}

  firing-step:
    description: Stojnic's second simulation, on his own drum. With 10 % more sulfur the level first falls.
    duration: 15 min
    set: {boiler.riser_swell: false}
    events:
      - {at: 100 s, set: {boiler.sulfur_flow: 4.73}}
    expect:
      - {tag: PT-202, peak: [45.12, 45.18]}
      - {tag: LT-201, trough: [0.9131, 0.9151]}
      - {tag: boiler.duty, final: [25.39, 25.49]}

  load-up:
    description: With 10 % more sulfur, steam in the risers swells the level.
    duration: 30 min
    events:
      - {at: 100 s, set: {boiler.sulfur_flow: 4.73}}
    expect:
      - {tag: LT-201, peak: [0.936, 0.9396]}
      - {tag: LT-201, final: [0.919, 0.921]}
      - {tag: PT-202, between: [44.8, 45.2]}

  load-down:
    description: With 10 % less sulfur, the level shrinks.
    duration: 30 min
    events:
      - {at: 100 s, set: {boiler.sulfur_flow: 3.87}}
    expect:
      - {tag: LT-201, trough: [0.8987, 0.9025]}
      - {tag: LT-201, final: [0.919, 0.921]}
      - {tag: PT-202, between: [44.8, 45.2]}

  three-element:
    description: 30 % less sulfur on feed at 200 degC. Compare with single-element.
    duration: 2100 s
    set: {boiler.feed_temperature: 200}
    events:
      - {at: 100 s, set: {boiler.sulfur_flow: 3.01}}
    expect:
      - {tag: LT-201, integrated_error: {target: 0.92, below: 8.1}}
      - {tag: LT-201, trough: [0.8525, 0.8647]}

  single-element:
    description: The same step with the level alone in control, which leaves six times the error.
    duration: 2100 s
    set: {boiler.feed_temperature: 200, LIC-201.scheme: single_element}
    events:
      - {at: 100 s, set: {boiler.sulfur_flow: 3.01}}
    expect:
      - {tag: LT-201, integrated_error: {target: 0.92, below: 49}}
      - {tag: LT-201, peak: [0.9943, 1.0109]}

  failed-flow-transmitter:
    description: The steam flow fails for ten minutes, and the load changes meanwhile.
    duration: 40 min
    events:
      - {at: 2 min, fail: FT-203, for: 10 min}
      - {at: 4 min, set: {boiler.sulfur_flow: 4.73}}
    expect:
      - {tag: LIC-201.single_element, after: 121 s, before: 12 min, equals: true}
      - {tag: LIC-201.single_element, after: 13 min, equals: false}
      - {tag: LV-201, before: 4 min, between: [50.4, 50.6]}
      - {tag: LT-201, between: [0.88, 0.96]}
      - {tag: LT-201, final: [0.918, 0.922]}

  low-load:
    description: The firing is turned down until the flows are too small to use, and up again.
    duration: 90 min
    events:
      - {at: 1 min, ramp: {boiler.sulfur_flow: 0.8}, over: 20 min}
      - {at: 40 min, ramp: {boiler.sulfur_flow: 4.3}, over: 20 min}
    expect:
      - {tag: LIC-201.single_element, after: 23 min, before: 40 min, equals: true}
      - {tag: LIC-201.single_element, after: 45 min, equals: false}
      - {tag: LT-201, between: [0.82, 1.02]}

  saturated-feed-valve:
    description: A weak feed pump leaves the valve wide open for ten minutes, and nothing winds up.
    duration: 45 min
    events:
      - {at: 2 min, ramp: {boiler.feed_pressure: 48}, over: 1 min}
      - {at: 12 min, ramp: {boiler.feed_pressure: 60}, over: 1 min}
    expect:
      - {tag: LV-201, after: 4 min, before: 12 min, equals: 100}
      - {tag: LT-201, trough: [0.68, 0.76]}
      - {tag: LT-201.low, reaches: true}
      - {tag: LT-201, below: 0.97}
      - {tag: LT-201, final: [0.915, 0.925]}
