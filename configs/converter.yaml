# The first bed of an SO2 converter, with its hot spot under the GPC of Bendjaouahdou and Bendjaouahdou.
# docs/converter.md describes the model, and which of the paper's figures it reproduces.
# The bed takes hours to cool, so watch it with `loopwright run converter --speed 100`.
name: converter
description: Hot spot of an SO2 converter's first bed
scan: 1 s

plant:
  bed:
    type: so2_bed
    # Closest near the inlet, where the reaction front is steep. Ten evenly spaced ones make the loop cycle.
    thermocouples: [0.015, 0.03, 0.06, 0.12, 0.21, 0.3, 0.39, 0.48]

inputs:
  TT-301:
    description: Catalyst temperature at 15 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc1.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 0, format: float32}
  TT-302:
    description: Catalyst temperature at 30 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc2.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 2, format: float32}
  TT-303:
    description: Catalyst temperature at 60 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc3.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 4, format: float32}
  TT-304:
    description: Catalyst temperature at 120 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc4.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 6, format: float32}
  TT-305:
    description: Catalyst temperature at 210 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc5.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 8, format: float32}
  TT-306:
    description: Catalyst temperature at 300 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc6.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 10, format: float32}
  TT-307:
    description: Catalyst temperature at 390 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc7.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 12, format: float32}
  TT-308:
    description: Catalyst temperature at 480 mm
    unit: degC
    range: [0, 800]
    sim: bed.tc8.temperature
    alarms: {bad: {priority: medium}}
    field: {device: rack, input_register: 14, format: float32}

blocks:
  TY-310:
    type: high_select
    description: Hottest thermocouple
    inputs: [TT-301, TT-302, TT-303, TT-304, TT-305, TT-306, TT-307, TT-308]
  TIC-310:
    type: gpc
    description: Hot spot
    every: 30 s
    pv: TY-310.out
    sp: 610
    sp_min: 585
    sp_max: 622
    out_min: 5
    out_max: 37.45
    a: [1, -0.988, 0.02]
    b: [0, 0.417, 0.34]
    n1: 1
    n2: 8
    nu: 2
    move_weight: 4
    alarms:
      high_high: {limit: 650, hysteresis: 3, priority: critical}
      high: {limit: 630, hysteresis: 2}
      low: {limit: 560, hysteresis: 5, delay: 5 min}
      bad: true

outputs:
  FY-310:
    description: Gas flow demand
    from: TIC-310.out
    unit: m3/s
    range: [0, 40]
    safe: 5
    sim: bed.flow
    field: {device: rack, holding_register: 0, format: float32}

devices:
  rack: {type: modbus_tcp, host: 127.0.0.1, port: 5020}

web:
  picture:
    file: converter.svg
    values:
      TIC-310: [150, 70]
      FY-310: [150, 214]
      TT-301: [300, 86]
      TT-302: [386, 86]
      TT-303: [472, 86]
      TT-304: [558, 86]
      TT-305: [644, 86]
      TT-306: [730, 86]
      TT-307: [816, 86]
      TT-308: [902, 86]
      bed.so2: [110, 290]
      bed.inlet_temperature: [110, 334]
      bed.hot_spot: [1005, 290]
      bed.conversion: [1005, 334]
    charts:
      bed.profile: [300, 250, 600, 190]

scenarios:
  figure-2:
    description: Open loop at full flow, 25 % more SO2 for ten minutes
    duration: 2 h
    set: &open-loop {TIC-310.mode: manual, TIC-310.manual_out: 37.45}
    events:
      - {at: 30 min, set: {bed.so2: 12.5}}
      - {at: 40 min, set: {bed.so2: 10}}
    expect:
      - {tag: bed.conversion, before: 30 min, between: [0.675, 0.685]}
      - {tag: bed.hot_spot, peak: [638.6, 642.6]}
  figure-3:
    description: Open loop, 25 % more O2
    duration: 2 h
    set: *open-loop
    events:
      - {at: 30 min, set: {bed.o2: 13.75}}
      - {at: 40 min, set: {bed.o2: 11}}
    expect:
      - {tag: bed.hot_spot, peak: [631.6, 635.6]}
  figure-4:
    description: Open loop, 25 % more pressure
    duration: 2 h
    set: *open-loop
    events:
      - {at: 30 min, set: {bed.pressure: 1.5}}
      - {at: 40 min, set: {bed.pressure: 1.2}}
    expect:
      - {tag: bed.hot_spot, peak: [634.5, 638.5]}
  figure-5:
    description: Open loop, a feed 25 % hotter in degC
    duration: 2 h
    set: *open-loop
    events:
      - {at: 30 min, set: {bed.inlet_temperature: 550}}
      - {at: 40 min, set: {bed.inlet_temperature: 440}}
    expect:
      - {tag: bed.hot_spot, peak: [670, 750]}
  figure-6:
    description: Open loop, a feed 25 % colder; the hot spot goes the wrong way
    duration: 2 h
    set: *open-loop
    events:
      - {at: 30 min, set: {bed.inlet_temperature: 330}}
      - {at: 40 min, set: {bed.inlet_temperature: 440}}
    expect:
      - {tag: bed.hot_spot, peak: [643.6, 649.6]}
      - {tag: bed.hot_spot, trough: [608.7, 614.7]}
  figure-7:
    description: Under control, 25 % more SO2
    duration: 3 h
    events:
      - {at: 30 min, set: {bed.so2: 12.5}}
      - {at: 40 min, set: {bed.so2: 10}}
    expect:
      - {tag: TY-310.out, trough: [606.2, 609.2]}
      - {tag: TY-310.out, peak: [610.8, 613.8]}
      - {tag: FY-310, reaches: 5}
      - {tag: TY-310.out, final: [609.5, 610.5]}
  figure-8:
    description: Under control, 25 % more pressure
    duration: 3 h
    events:
      - {at: 30 min, set: {bed.pressure: 1.5}}
      - {at: 40 min, set: {bed.pressure: 1.2}}
    expect:
      - {tag: TY-310.out, trough: [609.2, 610.2]}
      - {tag: TY-310.out, peak: [610.3, 611.3]}
      - {tag: TY-310.out, final: [609.5, 610.5]}
  figure-9:
    description: Under control, a hotter feed. Unlike in the paper, the least flow cannot hold the hot spot
    duration: 4 h
    events:
      - {at: 30 min, set: {bed.inlet_temperature: 550}}
      - {at: 40 min, set: {bed.inlet_temperature: 440}}
    expect:
      - {tag: TY-310.out, peak: [635.2, 641.2]}
      - {tag: FY-310, reaches: 5}
      - {tag: TY-310.out, after: 150 min, between: [609, 611]}
  figure-10:
    description: Under control, a colder feed
    duration: 3 h
    events:
      - {at: 30 min, set: {bed.inlet_temperature: 330}}
      - {at: 40 min, set: {bed.inlet_temperature: 440}}
    expect:
      - {tag: TY-310.out, trough: [606.9, 609.9]}
      - {tag: TY-310.out, peak: [610.4, 613.4]}
      - {tag: TY-310.out, final: [609.5, 610.5]}
  figure-11:
    description: Setpoint down to 590 degC, which takes two hours because stored heat must leave the bed
    duration: 8 h
    events:
      - {at: 30 min, set: {TIC-310.sp: 590}}
    expect:
      - {tag: TY-310.out, before: 8120 s, above: 591}
      - {tag: TY-310.out, after: 8920 s, between: [588, 591]}
      - {tag: FY-310, final: [5.6, 5.8]}
  lasting-so2:
    description: 25 % more SO2 for good
    duration: 6 h
    events:
      - {at: 30 min, set: {bed.so2: 12.5}}
    expect:
      - {tag: TY-310.out, peak: [610.8, 613.8]}
      - {tag: TY-310.out, final: [609.5, 610.5]}
      - {tag: FY-310, final: [6.15, 6.55]}
  setpoint-up:
    description: Setpoint up to 615 degC, which takes minutes
    duration: 3 h
    events:
      - {at: 30 min, set: {TIC-310.sp: 615}}
    expect:
      - {tag: TY-310.out, after: 34 min, between: [614, 616]}
      - {tag: FY-310, final: [10.8, 11.2]}
  start-up:
    description: From a bed at 460 degC and full flow
    duration: 3 h
    set: {bed.initial_temperature: 460, TIC-310.initial_out: 37.45}
    expect:
      - {tag: TY-310.out, peak: [610.2, 613.2]}
      - {tag: TY-310.out, final: [609.5, 610.5]}
  failed-thermocouple:
    description: The loop carries on with the other seven, and marks its output as uncertain
    duration: 2 h
    events:
      - {at: 30 min, fail: TT-303, for: 1 h}
    expect:
      - {tag: bed.hot_spot, between: [609, 612]}
      - {tag: TIC-310.out.quality, after: 31 min, before: 90 min, equals: uncertain}
      - {tag: TIC-310.out.quality, after: 91 min, equals: good}
