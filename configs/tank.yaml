# One temperature loop on a heated tank: the smallest complete station.
name: tank
scan: 100 ms

plant:
  tank: {type: fopdt, gain: 2, tau: 30 s, delay: 5 s, initial: 20}

inputs:
  TT-101:
    description: Tank temperature
    unit: degC
    range: [0, 200]
    alarms: {high: {limit: 90, hysteresis: 2}, high_high: 110, bad: true}
    sim: tank.y
    field: {device: rack, input_register: 0, format: int16, raw: [0, 27648]}

blocks:
  TIC-101: {type: pid, description: Tank temperature, pv: TT-101, sp: 50, kp: 1.2, ti: 30 s}

outputs:
  TV-101:
    description: Steam valve
    from: TIC-101.out
    unit: "%"
    range: [0, 100]
    safe: 0
    sim: tank.u
    field: {device: rack, holding_register: 0, format: float32}

devices:
  rack: {type: modbus_tcp, host: 127.0.0.1, port: 5020}

scenarios:
  setpoint-step:
    duration: 10 min
    events:
      - {at: 1 min, set: {TIC-101.sp: 60}}
    expect:
      - {tag: TT-101, after: 8 min, between: [59.5, 60.5]}
