# The incinerator with one inlet temperature controller: below 50 % it opens the bypass, above it heats.
# A key with no value removes that key of the file that is extended.
extends: incinerator.yaml
name: incinerator-split-range
description: Catalytic VOC incinerator under split-range control

plant:
  incinerator: {initial_inlet_min: 280}

blocks:
  TIC-1401a:
  TIC-1401b:
  KY-1402:
  TY-1401b:
  # A compromise between a quick heater and a slow bypass.
  TIC-1401: {type: pid, description: Inlet temperature, pv: TT-1401, sp: 280, kp: 0.6, ti: 150 s}
  TY-1401:
    type: split_range
    description: Heater and bypass
    u: TIC-1401.out
    legs:
      bypass: {from: [0, 50], to: [100, 0]}
      heater: {from: [50, 100], to: [0, 100]}

outputs:
  EH-1401: {from: TY-1401.heater}
  TV-1401: {from: TY-1401.bypass}

web:
  picture:
    values:
      TIC-1401a:
      TIC-1401b:
      TIC-1401: [750, 90]

scenarios:
  lean-gas:
    description: The VOC falls until the bypass is shut, and the heater takes over.
    duration: 6 h
    events:
      - {at: 10 min, ramp: {incinerator.voc: 2000}, over: 15 min}
    expect:
      - {tag: TT-1401, between: [274, 286]}
      - {tag: EH-1401, before: 25 min, equals: 0}
      - {tag: TV-1401, after: 3 h, equals: 0}
      - {tag: EH-1401, after: 3 h, above: 5}

  desorption-trip:
    set:
      incinerator.initial_inlet_max: 200
      TIC-1401a.sp:
      TIC-1401b.sp:
      TIC-1401.sp: 200
    events:
      - {at: 0, set: {incinerator.voc: 5000}}
      - {at: 30 min, set: {TIC-1401.sp: 280}}
      - {at: 50 min, set: {incinerator.voc: 0}, description: The source of the VOC is stopped}
      - {at: 90 min, set: {TSHH-1402.reset: true}}

  published-setpoints:
    description: At Strand's 255 degC, the outlet falls short of the 400 degC that is required.
    events:
      - {at: 10 min, set: {TIC-1401.sp: 255}}
