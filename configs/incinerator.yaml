# A catalytic incinerator under Strand's four loops. The heater and the bypass share the inlet temperature
# on two setpoints. docs/incinerator.md describes the model and where its figures come from.
name: incinerator
description: Catalytic VOC incinerator
scan: 1 s

plant:
  incinerator:
    type: incinerator
    waste_flow: 0.23
    voc: 5000
    # It starts at rest where the setpoints below hold it.
    initial_inlet_min: 275
    initial_inlet_max: 280
    initial_outlet_max: 450
    initial_suction: -20

inputs:
  TT-1401:
    description: Reactor inlet temperature
    unit: degC
    range: [0, 500]
    filter: 5 s
    sim: incinerator.inlet_temperature
    field: {device: rack, input_register: 0, format: int16, raw: [0, 27648]}
    alarms:
      low: {limit: 245, hysteresis: 3, delay: 30 s}
      bad: true
  TT-1402:
    description: Reactor outlet temperature
    unit: degC
    range: [0, 1000]
    filter: 5 s
    sim: incinerator.outlet_temperature
    field: {device: rack, input_register: 1, format: int16, raw: [0, 27648]}
    alarms:
      high: {limit: 500, hysteresis: 5, priority: high}
      low: {limit: 400, hysteresis: 5, delay: 1 min}
      bad: true
  TT-1403:
    description: Bed temperature
    unit: degC
    range: [0, 1000]
    filter: 5 s
    sim: incinerator.bed_temperature
    field: {device: rack, input_register: 2, format: int16, raw: [0, 27648]}
    alarms:
      high: {limit: 560, hysteresis: 10, priority: high}
      bad: true
  FT-1410:
    description: Waste gas flow
    unit: kg/s
    range: [0, 0.7]
    sim: incinerator.waste_flow
    field: {device: rack, input_register: 3, format: int16, raw: [0, 27648]}
  AT-1411:
    description: VOC in the waste gas
    unit: mg/Nm3
    range: [0, 20000]
    sim: incinerator.voc
    field: {device: rack, input_register: 4, format: int16, raw: [0, 27648]}
    alarms:
      high: {limit: 12000, hysteresis: 500, delay: 10 s}
  PT-1415:
    description: Header pressure
    unit: mm Wg
    range: [-150, 50]
    sim: incinerator.suction
    field: {device: rack, input_register: 5, format: int16, raw: [0, 27648]}
    alarms:
      high: {limit: -2, hysteresis: 2, delay: 5 s, message: Suction is lost}
      bad: true

blocks:
  TIC-1401a:
    type: pid
    description: Inlet temperature by the heater
    pv: TT-1401
    sp: 275
    kp: 0.2
    ti: 20 s
  TIC-1401b:
    type: pid
    description: Inlet temperature by the bypass
    pv: TT-1401
    sp: 280
    action: direct
    kp: 5
    ti: 600 s
    track: TY-1401b.out
    track_value: 0
    # A setpoint that runs up from the cooled plant keeps the valve from opening as the plant warms.
    sp_rate: 5
  # A trip leaves the bypass wide open. Its slow loop would take 40 minutes to shut it, against the heater.
  KY-1402: {type: tof, description: Tripped in the last ten minutes, in: TSHH-1402.tripped, pt: 10 min}
  TY-1401b:
    type: calc
    description: Shut the bypass while the heater rewarms the inlet after a trip
    inputs: {recent: KY-1402.q, inlet: TT-1401, heat_to: TIC-1401a.sp}
    expression: recent and inlet < heat_to
  TIC-1402:
    type: pid
    description: Outlet temperature by dilution
    pv: TT-1402
    sp: 450
    action: direct
    kp: 0.8
    ti: 900 s
    sp_rate: 5
  PIC-1415:
    type: pid
    description: Header pressure by the fan
    pv: PT-1415
    sp: -20
    action: direct
    kp: 0.35
    ti: 7 s
  TSHH-1402:
    type: interlock
    description: High temperature trip
    conditions:
      outlet: {u: TT-1402, above: 550}
      bed: {u: TT-1403, above: 600}
    alarms:
      on: {priority: critical, message: Tripped on high temperature}

# Safe is cooling: no heat, no heat recovery, all the air, and enough fan to draw it.
outputs:
  EH-1401:
    description: Electric heater
    from: TIC-1401a.out
    unit: "%"
    range: [0, 100]
    safe: 0
    interlock: TSHH-1402.tripped
    sim: incinerator.heater_command
    field: {device: rack, holding_register: 0, format: float32}
  TV-1401:
    description: Exchanger bypass
    from: TIC-1401b.out
    unit: "%"
    range: [0, 100]
    safe: 100
    interlock: TSHH-1402.tripped
    sim: incinerator.bypass_valve
    field: {device: rack, holding_register: 2, format: float32}
  TV-1402:
    description: Dilution air valve
    from: TIC-1402.out
    unit: "%"
    range: [0, 100]
    safe: 100
    interlock: TSHH-1402.tripped
    sim: incinerator.air_valve
    field: {device: rack, holding_register: 4, format: float32}
  SC-1415:
    description: Fan speed
    from: PIC-1415.out
    unit: "%"
    range: [10, 100]
    safe: 85
    sim: incinerator.fan_speed
    field: {device: rack, holding_register: 6, format: float32}

devices:
  rack: {type: modbus_tcp, host: 127.0.0.1, port: 5020}

web:
  picture:
    file: incinerator.svg
    values:
      TIC-1401a: [750, 90]
      TIC-1401b: [795, 398]
      TIC-1402: [960, 30]
      PIC-1415: [270, 296]
      TT-1403: [930, 230]
      FT-1410: [150, 230]
      AT-1411: [70, 262]
      EH-1401: [705, 170]
      TV-1401: [555, 342]
      TV-1402: [170, 144]
      SC-1415: [395, 296]
      TSHH-1402.tripped: [930, 146]

scenarios:
  voc-swing:
    description: The VOC doubles in a quarter of an hour, and falls back four hours later.
    duration: 8 h
    events:
      - {at: 0, ramp: {incinerator.voc: 10000}, over: 15 min}
      - {at: 4 h, ramp: {incinerator.voc: 5000}, over: 15 min}
    expect:
      - {tag: incinerator.outlet_temperature, between: [400, 500]}
      - {tag: TT-1402, after: 3.5 h, before: 4 h, between: [449, 451]}
      - {tag: TT-1401, between: [270, 290]}
      - {tag: PT-1415, between: [-21, -19]}
      - {tag: TSHH-1402.tripped, equals: false}

  cold-start:
    description: The heater lights a cold bed on clean gas, and then the waste gas is let in.
    duration: 6 h
    set: {incinerator.cold: true, incinerator.voc: 0}
    events:
      - {at: 1 h, ramp: {incinerator.voc: 5000}, over: 5 min}
    expect:
      - {tag: incinerator.lit, before: 20 min, equals: false}
      - {tag: incinerator.lit, after: 30 min, equals: true}
      - {tag: incinerator.slip, equals: 0}
      - {tag: TT-1402, final: [410, 413]}
      - {tag: EH-1401, final: [0, 0]}

  waste-flow-step:
    description: With 20 % more waste gas, the header stays under suction.
    duration: 1 h
    set: {incinerator.voc: 7000}
    events:
      - {at: 1 min, set: {incinerator.waste_flow: 0.276}}
    expect:
      - {tag: PT-1415, peak: [-8.1, -6.1]}
      - {tag: PT-1415, after: 100 s, between: [-21, -19]}
      - {tag: TT-1402, between: [440, 460]}

  desorption-trip:
    description: A bed too cool to light stores VOC, which all burns when it is heated. The trip latches.
    duration: 3 h
    set:
      incinerator.voc: 0
      incinerator.bed.adsorption: true
      incinerator.initial_inlet_min: 200
      incinerator.initial_inlet_max: 205
      TIC-1401a.sp: 200
      TIC-1401b.sp: 205
    events:
      - {at: 0, set: {incinerator.voc: 5000}}
      - {at: 30 min, set: {TIC-1401a.sp: 280, TIC-1401b.sp: 285}}
      - {at: 50 min, set: {incinerator.voc: 0}, description: The source of the VOC is stopped}
      - {at: 90 min, set: {TSHH-1402.reset: true}}
    expect:
      - {tag: incinerator.bed.stored_voc, at: 30 min, between: [1.5, 1.54]}
      - {tag: TSHH-1402.tripped, before: 38 min, equals: false}
      - {tag: TT-1402, peak: [600, 720], description: The trip cannot stop what is already stored}
      - {tag: TSHH-1402.tripped, after: 45 min, before: 90 min, equals: true}
      - {tag: TSHH-1402.on, after: 45 min, before: 90 min, equals: true}
      - {tag: EH-1401, after: 45 min, before: 90 min, equals: 0}
      - {tag: TV-1402, after: 45 min, before: 90 min, equals: 100}
      - {tag: TT-1402, after: 70 min, before: 90 min, below: 400, description: Only the latch holds it}
      - {tag: TSHH-1402.tripped, after: 90 min, equals: false}
      - {tag: TV-1402, after: 92 min, below: 5}
      - {tag: TV-1401, after: 91 min, below: 1, description: The bypass does not fight the heater}

  published-setpoints:
    description: At Strand's 250 and 255 degC, the outlet falls short of the 400 degC that is required.
    duration: 8 h
    events:
      - {at: 10 min, set: {TIC-1401a.sp: 250, TIC-1401b.sp: 255}}
    expect:
      - {tag: TT-1402, after: 2 h, below: 400}
      - {tag: TT-1402, final: [386.1, 386.7]}
      - {tag: incinerator.lit, equals: true}
