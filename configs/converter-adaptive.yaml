# The converter's GPC with no model to begin with. It tracks a test signal while RLS fits one, and takes over
# when the test ends, after 254 minutes. Watch it with `loopwright run converter-adaptive --speed 500`.
extends: converter
name: converter-adaptive
description: An SO2 converter's GPC on a model that it identifies itself

blocks:
  PRBS-310:
    type: prbs
    description: Test signal for the gas flow
    every: 30 s
    u: 9.39
    # A larger signal stores heat in the bed, and the hot spot dips further when the GPC drives that out.
    amplitude: 0.5
    order: 7
    repeats: 4
  RLS-310:
    type: rls
    description: Model from gas flow to hot spot
    every: 30 s
    u: FY-310
    y: TY-310.out
    na: 2
    nb: 2
    # In closed loop, a change of feed would be fitted as if the flow had caused it.
    freeze: PRBS-310.done
  TIC-310:
    track: PRBS-310.running
    track_value: PRBS-310.out
    a: RLS-310.a
    b: RLS-310.b
    adapt: on_command
    take_model: PRBS-310.done
    gain_min: 0.3
    gain_max: 30
    # Fitted models have less gain than the paper's, and at its weight of 4 some of them make the loop cycle.
    move_weight: 20

scenarios:
  # The paper's cases begin with a controller that has its model.
  figure-2:
  figure-3:
  figure-4:
  figure-5:
  figure-6:
  figure-7:
  figure-8:
  figure-9:
  figure-10:
  figure-11:
  setpoint-up:
  start-up:
  lasting-so2:
    description: Identify, hand over, then hold the setpoint through 25 % more SO2 for good
    duration: 14 h
    events:
      - {at: 8 h, set: {bed.so2: 12.5}}
    expect:
      - {tag: TIC-310.status, before: 254 min, equals: tracking}
      - {tag: TIC-310.model_status, after: 255 min, equals: accepted}
      - {tag: TIC-310.status, after: 255 min, equals: auto}
      - {tag: FY-310, after: 15230 s, before: 15270 s, no_bump: 0, description: The handover itself}
      - {tag: FY-310, after: 15230 s, within: 1 h, no_bump: 0.5}
      - {tag: TY-310.out, before: 254 min, between: [600, 620], description: The test does no harm}
      - {tag: TY-310.out, after: 254 min, between: [607, 613]}
      - {tag: TY-310.out, after: 13 h, between: [609.9, 610.1]}
      - {tag: FY-310, final: [6.15, 6.55]}
  setpoint-down:
    description: The fitted model settles at 590 degC too, where the bed's gain is far higher
    duration: 16 h
    events:
      - {at: 8 h, set: {TIC-310.sp: 590}}
    expect:
      - {tag: TY-310.out, after: 14 h, between: [589.8, 590.2]}
      - {tag: FY-310, final: [5.6, 5.8]}
  failed-thermocouple:
    description: A failed thermocouple spoils the test, so the GPC takes no model and holds the flow
    duration: 5 h
    events:
      - {at: 10 min, fail: TT-303}
    expect:
      - {tag: TIC-310.model_status, after: 255 min, equals: not_trusted}
      - {tag: FY-310, after: 255 min, travel: 0}
      - {tag: TIC-310.out.quality, after: 255 min, equals: uncertain}
