# Example 1, Cahn-Hilliard: the error at t = 1 as the step is refined.
model: {name: cahn_hilliard, epsilon: 0.01, mobility: 0.001, gamma0: 1}
grid: {shape: [256, 256], length: [1, 1]}
initial: {phi: sin(2*pi*x)*sin(2*pi*y)}
time: {t_end: 1, relaxation: false}
output: {times: [0, 1], snapshots: [1]}
sweep:
  - {time.scheme: [gauss6], time.dt: [1e-5]}  # the reference: the finest Gauss run
  - {time.scheme: [gauss4], time.dt: [1/2, 1/4, 1/8, 1/16, 1/32, 1/64, 1/128]}
  - {time.scheme: [gauss6], time.dt: [1/2, 1/4, 1/8, 1/16, 1/32, 1/64]}
  - {time.scheme: [lcn, icn, lbdf2, ibdf2], time.dt: [1/4, 1/8, 1/16, 1/32, 1/64, 1/128, 1/256]}
  - {time.scheme: [bdf4], time.dt: [1/8, 1/16, 1/32, 1/64, 1/128, 1/256, 1/512]}
  - {time.scheme: [bdf6], time.dt: [1/8, 1/16, 1/32, 1/64, 1/128, 1/256, 1/512, 1/1024, 1/2048]}
  - {time.scheme: [ibdf6], time.dt: [1/8, 1/16, 1/32, 1/64, 1/128]}
