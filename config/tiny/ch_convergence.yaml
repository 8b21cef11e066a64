# Example 1, Cahn-Hilliard: the error at t = 1 as the step is refined.
model: {name: cahn_hilliard, epsilon: 0.01, mobility: 0.001, gamma0: 1}
grid: {shape: [16, 16], length: [1, 1]}
initial: {phi: sin(2*pi*x)*sin(2*pi*y)}
time: {t_end: 1, relaxation: false}
output: {times: [0, 1], snapshots: [1]}
sweep:
  - {time.scheme: [gauss6], time.dt: [1/64]}  # the reference: the finest Gauss run
  - {time.scheme: [gauss4, gauss6, lcn, icn, lbdf2, ibdf2, bdf4, bdf6, ibdf6], time.dt: [1/8, 1/16]}
