# The Temperature Control Lab: two heaters and two sensors on an Arduino shield, which warm each other.
# `loopwright run tclab` runs the simulated board, and `loopwright run tclab --field` a real one.
name: tclab
description: Temperature Control Lab
scan: 1 s

plant:
  model: {type: tclab, ambient: 21}

# The noise and the converter's step apply to the simulation alone.
inputs:
  TT-1:
    description: Temperature 1
    unit: degC
    range: [0, 100]
    noise: 0.043
    quantisation: 0.3223
    filter: 3 s
    sim: model.t1
    alarms: {high: {limit: 75, hysteresis: 2, priority: high}, bad: true}
    field: {device: board, channel: T1}
  TT-2:
    description: Temperature 2
    unit: degC
    range: [0, 100]
    noise: 0.043
    quantisation: 0.3223
    filter: 3 s
    sim: model.t2
    alarms: {high: {limit: 75, hysteresis: 2, priority: high}, bad: true}
    field: {device: board, channel: T2}

# A heater whose sensor fails is switched off. Heater 2 has half the power, so its loop has twice the gain.
blocks:
  TIC-1:
    {type: pid, description: Temperature 1, pv: TT-1, sp: 40, sp_max: 70, kp: 6, ti: 140 s, on_bad_pv: safe, safe_out: 0}
  TIC-2:
    {type: pid, description: Temperature 2, pv: TT-2, sp: 32, sp_max: 70, kp: 12, ti: 140 s, on_bad_pv: safe, safe_out: 0}

outputs:
  EY-1:
    description: Heater 1
    from: TIC-1.out
    unit: "%"
    range: [0, 100]
    safe: 0
    sim: model.q1
    field: {device: board, channel: Q1}
  EY-2:
    description: Heater 2
    from: TIC-2.out
    unit: "%"
    range: [0, 100]
    safe: 0
    sim: model.q2
    field: {device: board, channel: Q2}

devices:
  board: {type: tclab, port: auto, power1: 200, power2: 100}

scenarios:
  setpoint-step:
    description: The first loop goes to 50 degC, and the second rejects the heat that crosses over.
    duration: 30 min
    events:
      - {at: 15 min, set: {TIC-1.sp: 50}}
    expect:
      - {tag: TT-1, at: 14 min, between: [39.5, 40.5]}
      - {tag: TT-1, after: 21 min, between: [49.5, 50.5]}
      - {tag: TT-2, after: 14 min, between: [31, 33]}

  sensor-failure:
    description: The heater is off for as long as its sensor is bad, and the loop then recovers.
    duration: 30 min
    events:
      - {at: 10 min, fail: TT-1, for: 2 min}
    expect:
      - {tag: EY-1, after: 10 min, before: 12 min, equals: 0}
      - {tag: TT-1, final: [39.5, 40.5]}
