# Every case of every study. A case has:
#
#   title     What `python -m benchmarks list` shows.
#   run       Its run file. Or `like` names an earlier case, or `example` a file in config/examples.
#   set       Changes to that run file, by dotted key.
#   studies   The studies that take it, each with what it needs beside the run file.
#
# A kept reference is named by a hash of the run file as it is written, so even 1 for 1.0 computes it again.

# --- Cubic flows on a periodic square. rivals/semilinear.py explains the settings of `accuracy`.

pfhub_1a:
  title: PFHub 1a, 200², t = 1000
  run:
    model:
      free_energy: 5*(c - 0.3)^2*(0.7 - c)^2 + grad2(c)
      parameters: {}
      fields: {c: {conserved: true, mobility: 5.0}}
    grid: {shape: [200, 200], length: [200.0, 200.0], origin: [0.0, 0.0], boundary: [periodic, periodic], dealias: false}
    initial: >-
      0.5 + 0.01*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
      + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
    time: {t_end: 1000}
  studies:
    space-cost: {}
    models:
      half: tuned
      small: {grid.shape: [96, 96], grid.length: 96, time.t_end: 200}
      large: {grid.shape: [256, 256], grid.length: 256}
    commit: &three_tolerances {tolerances: [1e-2, 1e-4, 2e-5]}
    accuracy: {conserved: true, mobility: 4, epsilon2: 2.5, centre: 0.5, amplitude: 0.2,
               stabiliser: 0.9, first_steps: 1400, first_tolerance: 3e-4, with_py_pde: true}

coarsening:
  title: Coarsening, 256², t = 100
  run:
    model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1.0}
    grid: {shape: [256, 256], length: [12.566370614359172, 12.566370614359172], origin: [0.0, 0.0],
           boundary: [periodic, periodic], dealias: false}
    initial: 0.001*(2*rand() - 1)
    time: {t_end: 100}
  studies:
    space-cost: {}
    commit: *three_tolerances
    accuracy: {conserved: true, mobility: 0.1, epsilon2: 0.0025,
               stabiliser: 1.0, first_steps: 4000, first_tolerance: 3e-4}
    own-model:
      free_energy: 0.05^2/2*grad2(phi) + (phi^2 - 1)^2/4
      fields: {phi: {conserved: true, mobility: 0.1}}

disk:
  title: Disk, 256², t = 1000
  run:
    model: {name: allen_cahn, epsilon: 1.0, mobility: 1.0, gamma0: 1.0}
    grid: {shape: [256, 256], length: [256.0, 256.0], origin: [-128.0, -128.0], boundary: [periodic, periodic], dealias: false}
    initial: where(x^2 + y^2 < 100^2, 1, -1)
    time: {t_end: 1000}
  studies:
    space-cost: {}
    commit: *three_tolerances
    accuracy: {conserved: false, mobility: 1, epsilon2: 1, stabiliser: 0.7, first_steps: 700, first_tolerance: 3e-3}

crystal:
  title: Crystal, 512², t = 100
  run:
    model: {name: phase_field_crystal, a: 0.325, b: 0.0, c: 1.0, mobility: 1.0, gamma0: 1.0}
    grid: {shape: [512, 512], length: [150.0, 150.0], origin: [0.0, 0.0], boundary: [periodic, periodic], dealias: false}
    initial: >-
      sqrt(0.325)/2 + where(((x - 75)^2 + (y - 75)^2)/625 <= 1, (1 - ((x - 75)^2 + (y - 75)^2)/625)^2, 0)
      * 0.8*(sqrt(0.325)/2 + sqrt(6*0.325)/3) * (cos(y/2)*cos(sqrt(3)/2*x) - cos(y)/2)
    time: {t_end: 100}
  studies:
    space-cost: {}
    commit: *three_tolerances
    accuracy: {conserved: true, mobility: 1, epsilon2: null, a: 0.325,
               stabiliser: 0.3, first_steps: 27, first_tolerance: 3e-2}

# --- Long runs and large grids

pfhub_1a_long:
  title: PFHub 1a to t = 1e6
  like: pfhub_1a
  set: {time.t_end: 1e6}
  studies: {commit: {}}

pfhub_1a_way:  # At rest only the place of one drop is left to be wrong, so the way there is judged too.
  title: PFHub 1a to t = 1e6, judged at three times
  like: pfhub_1a_long
  set: {output.snapshots: [1e4, 1e5, 1e6]}
  studies: {commit: {}}

droplets:
  title: Off-critical droplets, 256², t = 5000
  run:
    model: {name: cahn_hilliard, epsilon: 1, mobility: 1}
    grid: {shape: [256, 256], length: [256, 256]}
    initial: -0.4 + 0.1*(2*rand() - 1)
    time: {t_end: 5000}
  studies: {space-cost: {}, commit: {}}

pfhub_2b:  # Written with no family, so that any commit can run it
  title: PFHub 2b, five fields, t = 1000
  run:
    model:
      free_energy: >-
        2*(c - 0.3)^2*(1 - (eta1^3*(6*eta1^2 - 15*eta1 + 10) + eta2^3*(6*eta2^2 - 15*eta2 + 10)
        + eta3^3*(6*eta3^2 - 15*eta3 + 10) + eta4^3*(6*eta4^2 - 15*eta4 + 10)))
        + 2*(0.7 - c)^2*(eta1^3*(6*eta1^2 - 15*eta1 + 10) + eta2^3*(6*eta2^2 - 15*eta2 + 10)
        + eta3^3*(6*eta3^2 - 15*eta3 + 10) + eta4^3*(6*eta4^2 - 15*eta4 + 10)) + 1.5*grad2(c)
        + eta1^2*(1 - eta1)^2 + 1.5*grad2(eta1) + eta2^2*(1 - eta2)^2 + 1.5*grad2(eta2)
        + eta3^2*(1 - eta3)^2 + 1.5*grad2(eta3) + eta4^2*(1 - eta4)^2 + 1.5*grad2(eta4)
        + 10*eta1^2*eta2^2 + 10*eta1^2*eta3^2 + 10*eta1^2*eta4^2
        + 10*eta2^2*eta3^2 + 10*eta2^2*eta4^2 + 10*eta3^2*eta4^2
      fields:
        c: {conserved: true, mobility: 5}
        eta1: {conserved: false, mobility: 5}
        eta2: {conserved: false, mobility: 5}
        eta3: {conserved: false, mobility: 5}
        eta4: {conserved: false, mobility: 5}
    grid: {shape: [200, 200], length: 200, boundary: no_flux}
    initial:
      c: 0.5 + 0.05*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
        + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
      eta1: 0.1*(cos(0.01*1*x - 4)*cos((0.007 + 0.01*1)*y) + cos((0.11 + 0.01*1)*x)*cos((0.11 + 0.01*1)*y)
        + 1.5*(cos((0.046 + 0.001*1)*x + (0.0405 + 0.001*1)*y) * cos((0.031 + 0.001*1)*x - (0.004 + 0.001*1)*y))^2)^2
      eta2: 0.1*(cos(0.01*2*x - 4)*cos((0.007 + 0.01*2)*y) + cos((0.11 + 0.01*2)*x)*cos((0.11 + 0.01*2)*y)
        + 1.5*(cos((0.046 + 0.001*2)*x + (0.0405 + 0.001*2)*y) * cos((0.031 + 0.001*2)*x - (0.004 + 0.001*2)*y))^2)^2
      eta3: 0.1*(cos(0.01*3*x - 4)*cos((0.007 + 0.01*3)*y) + cos((0.11 + 0.01*3)*x)*cos((0.11 + 0.01*3)*y)
        + 1.5*(cos((0.046 + 0.001*3)*x + (0.0405 + 0.001*3)*y) * cos((0.031 + 0.001*3)*x - (0.004 + 0.001*3)*y))^2)^2
      eta4: 0.1*(cos(0.01*4*x - 4)*cos((0.007 + 0.01*4)*y) + cos((0.11 + 0.01*4)*x)*cos((0.11 + 0.01*4)*y)
        + 1.5*(cos((0.046 + 0.001*4)*x + (0.0405 + 0.001*4)*y) * cos((0.031 + 0.001*4)*x - (0.004 + 0.001*4)*y))^2)^2
    time: {t_end: 1000}
  studies:
    commit: {tight: 3e-6}
    models:
      half: tuned
      small: {grid.shape: [48, 48], grid.length: 48, time.t_end: 20}
      large: {grid.shape: [112, 112], grid.length: 112}

quench:
  title: A quench, 128³, t = 100
  run:
    model: {name: cahn_hilliard, epsilon: 1, mobility: 1}
    grid: {shape: [128, 128, 128], length: [128, 128, 128]}
    initial: 0.05*(2*rand() - 1)
    time: {t_end: 100}
  studies:
    commit: {tight: 3e-6}
    models:
      half: tuned
      small: {grid.shape: [24, 24, 24], grid.length: 24, time.t_end: 40}
      large: {grid.shape: [48, 48, 48], grid.length: 48}

# --- Slow flows. rivals/degenerate.py explains `physics`, and rivals/with_fipy.py explains `fipy`.

contrast:
  title: Mobility with a contrast of 1,000, 64²
  run:
    model:
      free_energy: (c^2 - 1)^2/4 + grad2(c)/2
      fields: {c: {conserved: true, mobility: 10^(-1.5*c)}}
    grid: {shape: [64, 64], length: 48}
    initial: 0.05*(2*rand() - 1)
    time: {t_end: 100}
  studies: {space-cost: {}, commit: {}}

surface_diffusion:
  title: Surface diffusion, 64²
  run:
    model:
      free_energy: (u^2 - 1)^2/4 + 2e-4*grad2(u)
      fields: {u: {conserved: true, mobility: (1 - u^2)^2}}
    grid: {shape: [64, 64], length: 1, origin: -0.5}
    initial: tanh((0.25 - max(abs(x), abs(y)))/(sqrt(2)*0.02))
    time: {t_end: 2}
  studies:
    space-cost: {}
    commit: {}
    slow-flows:
      physics:
        slope: c*c*c - c
        curvature: 3*c*c - 1
        mobility: (1 - c*c)**2
        diffusivity: (1 - c*c)**2*(3*c*c - 1)
        kappa: 4e-4
      fipy: {first_dt: 1e-3, tolerance: 3e-3, linear_tolerance: 0.1, most_solves: 20}
      lsoda_tolerance: 3e-3  # Without this, py-pde takes explicit steps.
    scaling:
      - {ndim: 2, tile: {time.t_end: 0.02}, t_end: 0.01}
      - ndim: 3
        tile:  # A cube that fits the small box would dissolve, so this is a square rod whose thickness varies.
          initial: tanh((0.06 + 0.01*cos(8*pi*z) - max(abs(x), abs(y)))/(sqrt(2)*0.02))
          time.t_end: 0.002
        t_end: 0.004

deep_quench:
  title: Deep quench of a blend, 64²
  run:
    model:
      free_energy: c*log(c) + (1 - c)*log(1 - c) + 6*c*(1 - c) + grad2(c)
      fields: {c: {conserved: true, mobility: c*(1 - c)}}
    grid: {shape: [64, 64], length: 24}
    initial: 0.5 + 0.02*(2*rand() - 1)
    time: {t_end: 200}
  studies:
    commit: {}
    slow-flows:
      physics:
        slope: log(max(c, 1e-12)/max(1 - c, 1e-12)) + 6 - 12*c
        curvature: 1/max(c*(1 - c), 1e-12) - 12
        mobility: max(c*(1 - c), 0.0)
        diffusivity: 1 - 12*c*(1 - c)
        kappa: 2
      fipy: {first_dt: 5e-3, tolerance: 4e-3, linear_tolerance: 0.03, most_solves: 15, growth: 0.03, logit: true}
    scaling:
      - {ndim: 2, tile: {time.t_end: 20}, t_end: 3}
      - {ndim: 3, tile: {time.t_end: 10}, t_end: 3}

willmore:
  title: Willmore flow, 96²
  run:
    model:
      free_energy: (0.04*lap(u) - (u^3 - u)/0.04)^2/0.08
      fields: {u: {mobility: 25}}
    grid: {shape: [96, 96], length: 2, origin: -1}
    initial: tanh((0.4 - hypot(x, y))/(sqrt(2)*0.04))
    time: {t_end: 0.05}
  studies: {commit: {}}

# --- Finer grids, a smaller one, and other kinds of model

fine_mixture:
  title: Cahn-Hilliard, finely resolved, 384², t = 300
  run:
    model: {name: cahn_hilliard, epsilon: 1}
    grid: {shape: [384, 384], length: 96}
    initial: 0.3*cos(pi*x/12)*cos(pi*y/16) + 0.2*sin(pi*(x + 2*y)/24)
    time: {t_end: 300}
  studies: {commit: {}}

fine_ellipse:
  title: An ellipse under Allen-Cahn, finely resolved, 512², t = 200
  run:
    model: {name: allen_cahn, epsilon: 1}
    grid: {shape: [512, 512], length: 100}
    initial: tanh((30 - hypot(x - 50, 1.4*(y - 50)))/sqrt(2))
    time: {t_end: 200}
  studies: {commit: {}}

swift_hohenberg:
  title: Swift-Hohenberg stripes, 256², t = 200
  run:
    model:
      free_energy: (u + lap(u))^2/2 - 0.3*u^2/2 + u^4/4
      fields: {u: {}}
    grid: {shape: [256, 256], length: 100}
    initial: 0.1*(2*rand() - 1)
    time: {t_end: 200}
  studies:
    commit: {}
    models:
      half: tuned
      small: {grid.shape: [96, 96], grid.length: 50, time.t_end: 60}
      large: {grid.shape: [256, 256], grid.length: 133}

thin_film:
  title: A thin film, 256², t = 3
  run:
    model: {name: thin_film, epsilon: 0.3}
    grid: {shape: [256, 256], length: 2*pi}
    initial: 0.1*(sin(3*x)*sin(2*y) + sin(5*x)*sin(5*y))
    time: {t_end: 3}
  studies:
    space-cost: {}
    commit: {}
    models:
      half: tuned
      small: {grid.shape: [96, 96], time.t_end: 1}
      large: {grid.shape: [192, 192], grid.length: 4*pi}

amplitudes:
  title: A crystal's amplitude, coupled through derivatives, 48², t = 100
  run:
    model:
      free_energy: (lap(a) - 2*dx(b))^2 + (lap(b) + 2*dx(a))^2 + (a^2 + b^2 - 0.05)^2
      fields: {a: {}, b: {}}
    grid: {shape: [48, 48], length: 80}
    initial: {a: "0.1*exp(-(hypot(x - 40, y - 40)/15)^4)", b: 0}
    time: {t_end: 100}
  studies:
    commit: {}
    models:
      half: tuned
      small: {time.t_end: 100}
      large: {grid.shape: [144, 144], grid.length: 240, grid.origin: -80}

ternary:
  title: Three components with cross gradients, 48², t = 30
  run:
    model:
      free_energy: a^2*(1 - a)^2 + b^2*(1 - b)^2 + (1 - a - b)^2*(a + b)^2 + (grad2(a) + grad2(b))/20 + (dx(a) + dx(b))^2 + (dy(a) + dy(b))^2
      fields: {a: {conserved: true}, b: {conserved: true}}
    grid: {shape: [48, 48], length: 16, boundary: no_flux}
    initial: {a: 0.45 + 0.05*(2*rand() - 1), b: 0.45 + 0.05*(2*rand() - 1)}
    time: {t_end: 30}
  studies: {commit: {}}

small_mixture:
  title: Cahn-Hilliard on a small grid, 48², t = 500
  run:
    model: {name: cahn_hilliard, epsilon: 1}
    grid: {shape: [48, 48], length: 48}
    initial: 0.05*(2*rand() - 1)
    time: {t_end: 500}
  studies: {space-cost: {}, commit: {}}

# --- Models on which the solver is only judged. Never tune it on these.
#
# In the study `models`, `small` changes the run file, and `large` changes that further.

vortices:
  title: Vortices in a complex field
  run:
    model:
      free_energy: (grad2(a) + grad2(b))/2 + (a^2 + b^2 - 1)^2/4
      fields: {a: {}, b: {}}
    grid: {shape: [64, 64], length: 48}
    initial: {a: 0.1*(2*rand() - 1), b: 0.1*(2*rand() - 1)}
    time: {t_end: 30}
  studies: {models: {half: judged, large: {grid.shape: [192, 192], grid.length: 144}}}

hexagons:
  title: A turned seed of a hexagonal crystal, as three complex amplitudes
  run:
    model:
      free_energy: >-
        sum(i, (lap(a[i]) - 2*(cos(2*pi*i/3)*dx(b[i]) + sin(2*pi*i/3)*dy(b[i])))^2
        + (lap(b[i]) + 2*(cos(2*pi*i/3)*dx(a[i]) + sin(2*pi*i/3)*dy(a[i])))^2 - (a[i]^2 + b[i]^2)^2/2)
        + 0.01*A2 + A2^2/4 - 2*(a[1]*a[2]*a[3] - a[1]*b[2]*b[3] - b[1]*a[2]*b[3] - b[1]*b[2]*a[3])
      definitions: {A2: "2*sum(i, a[i]^2 + b[i]^2)"}
      fields: {a: {count: 3}, b: {count: 3}}
    grid: {shape: [48, 48], length: 150, origin: -75}
    initial:
      a: 0.15*exp(-(hypot(x, y)/30)^4)*cos(0.05*(x*sin(2*pi*i/3) - y*cos(2*pi*i/3)))
      b: 0.15*exp(-(hypot(x, y)/30)^4)*sin(0.05*(x*sin(2*pi*i/3) - y*cos(2*pi*i/3)))
    time: {t_end: 40}
  studies: {models: {half: judged, large: {grid.shape: [96, 96], grid.length: 300, grid.origin: -150}}}

facets:
  title: Drops grow corners under a strongly anisotropic energy, between walls
  run:
    model:
      free_energy: gamma*((u^2 - 1)^2/4 + grad2(u)/2) + (u^3 - u - lap(u))^2/4
      definitions: {gamma: 1 + 0.2*(dx(u)^4 - 6*dx(u)^2*dy(u)^2 + dy(u)^4)/(grad2(u) + 0.01)^2}
      fields: {u: {conserved: true}}
    grid: {shape: [32, 32], length: 24, boundary: no_flux}
    initial: tanh((14 - 24/pi*hypot(2*sin(pi*x/48), 2*sin(pi*y/48)))/sqrt(2))
    time: {t_end: 15}
  studies: {models: {half: judged, large: {grid.shape: [64, 64], grid.length: 48}}}

coherent:
  title: A quench in a cubic crystal, whose lattice swells with the composition
  run:
    model:
      free_energy: (c^2 - 1)^2/4 + grad2(c)/2 + 125*(exx^2 + eyy^2) + 150*exx*eyy + 300*exy^2
      definitions: {exx: dx(ux) - 0.03*c, eyy: dy(uy) - 0.03*c, exy: (dy(ux) + dx(uy))/2}
      fields: {c: {conserved: true}, ux: {equilibrium: true}, uy: {equilibrium: true}}
    grid: {shape: [64, 64], length: 64}
    initial: 0.1*(2*rand() - 1)
    time: {t_end: 100}
  studies: {models: {half: judged, large: {grid.shape: [160, 160], grid.length: 160}}}

three_polymers:
  title: A blend of three, with logarithms and cross gradients, between walls
  run:
    model:
      free_energy: >-
        a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b) + 3.3*(a*b + (a + b)*(1 - a - b))
        + grad2(a) + grad2(b) + dx(a)*dx(b) + dy(a)*dy(b)
      fields: {a: {conserved: true}, b: {conserved: true}}
    grid: {shape: [48, 48], length: 48, boundary: no_flux}
    initial: {a: 0.4 + 0.05*(2*rand() - 1), b: 0.4 + 0.05*(2*rand() - 1)}
    time: {t_end: 60}
  studies: {models: {half: judged, large: {grid.shape: [128, 128], grid.length: 128}}}

mounds:
  title: Epitaxy with no selected slope, whose energy has a gradient's logarithm
  run:
    model:
      free_energy: lap(h)^2/2 - log(1 + grad2(h))/2
      fields: {h: {}}
    grid: {shape: [64, 64], length: 40, boundary: no_flux}
    initial: 0.1*(2*rand() - 1)
    time: {t_end: 60}
  studies: {models: {half: judged, large: {grid.shape: [192, 192], grid.length: 120}}}

micelles:
  title: A copolymer melt forms micelles, in three dimensions
  run:
    model:
      free_energy: (u^2 - 1)^2/4 + grad2(u)/2 - 0.02*u*invlap(u)
      fields: {u: {conserved: true}}
    grid: {shape: [24, 24, 24], length: 24}
    initial: 0.25 + 0.2*(2*rand() - 1)
    time: {t_end: 60}
  studies: {models: {half: judged, large: {grid.shape: [48, 48, 48], grid.length: 48}}}

perforated:
  title: A quench in a plate with holes
  run:
    model:
      free_energy: (c^2 - 1)^2/4 + grad2(c)/2
      fields: {c: {conserved: true}}
    grid: {shape: [64, 64], length: 64, boundary: no_flux, mask: cos(x/4) + cos(y/5) < 0.9}
    initial: 0.2 + 0.1*(2*rand() - 1)
    time: {t_end: 100}
  studies: {models: {half: judged, large: {grid.shape: [160, 160], grid.length: 160}}}

foam_magnet:
  title: Domains of a magnet with an easy axis, within a foam in three dimensions
  run:
    model:
      free_energy: (grad2(a) + grad2(b))/2 + (a^2 + b^2 - 1)^2/4 + b^2/10
      fields: {a: {}, b: {}}
    grid: {shape: [20, 20, 20], length: 20, boundary: no_flux, mask: cos(x/3) + cos(y/3) + cos(z/3) < 0.5}
    initial: {a: 0.1*(2*rand() - 1), b: 0.1*(2*rand() - 1)}
    time: {t_end: 20}
  studies: {models: {half: judged, large: {grid.shape: [40, 40, 40], grid.length: 40}}}

# --- What one feature costs

waves:
  title: Cahn-Hilliard from smooth waves, 128³, t = 60
  like: quench
  set: {initial: 0.7*sin(pi*x/16)*cos(pi*y/16) + 0.3*sin(pi*z/8), time.t_end: 60}
  studies:
    memory:
      the defaults: {}
      a tolerance of 1e-6: {time.tolerance: 1e-6}
      fixed gauss6 steps: {time.scheme: gauss6, time.dt: 5}

flory_huggins:
  title: The example flory_huggins
  example: flory_huggins
  studies:
    startup: {}
    models:
      half: tuned
      small: {grid.shape: [48, 48], grid.length: 32, time.t_end: 150}
      large: {grid.shape: [120, 120], grid.length: 80}

pfhub_2b_family:
  title: The example pfhub_2b, which has a family
  example: pfhub_2b
  studies: {startup: {}}

grains:
  title: Grain growth written by its sums, 128²
  run:
    model:
      free_energy: sum(i, eta[i]^4/4 - eta[i]^2/2 + grad2(eta[i])) + 0.75*(sum(i, eta[i]^2)^2 - sum(i, eta[i]^4))
      fields: {eta: {count: 12, merge: true}}
    grid: {shape: [128, 128], length: 160}
    initial: {voronoi: 100}
    time: {t_end: 1}
    output: {times: [0, 1]}
  studies:
    families: [12, 24, 50, 100]
    models:
      half: tuned
      small: {model.fields.eta.count: 10, grid.shape: [48, 48], grid.length: 60, initial.voronoi: 14, time.t_end: 20}
      large: {grid.shape: [128, 128], grid.length: 160, initial.voronoi: 80}

grain_pairs:
  title: Grain growth written pair by pair, 128²
  like: grains
  set:
    model.free_energy: sum(i, eta[i]^4/4 - eta[i]^2/2 + grad2(eta[i])) + 1.5*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2))
  studies: {families: [12, 24, 50, 100]}

polycrystal:
  title: 2,000 grains in 8 members, 512²
  run:
    model:
      free_energy: sum(i, eta[i]^4/4 - eta[i]^2/2 + kappa/2*grad2(eta[i])) + 1.5*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2))
      parameters: {kappa: 2}
      fields: {eta: {count: 8}}
    grid: {shape: [512, 512], length: 1024}
    initial: {eta: {voronoi: 2000}}
    seed: 1
    time: {t_end: 600, scheme: etdrk4, dt: 0.6}
    output: {times: {every: 6}}
  studies: {polycrystals: {}}

polycrystal_3d:
  title: 300 grains in 18 members, 96³
  like: polycrystal
  set: {grid.shape: [96, 96, 96], grid.length: 150, initial.eta.voronoi: 300, model.fields.eta.count: 18}
  studies: {polycrystals: {}}

elastic:
  title: Elasticity with moduli 20% apart, 256²
  example: precipitate
  set: {grid.shape: [256, 256], grid.length: 256, initial: 0.5 + 0.02*randn(), time.t_end: 300,
        model.parameters.misfit: 0.01, output: null}
  studies:
    terms: &without_elasticity
      model.free_energy: eta^2*(1 - eta)^2 + grad2(eta)
      model.definitions: null
      model.fields.ux: null
      model.fields.uy: null

elastic_equal:
  title: Elasticity with equal moduli, 256²
  like: elastic
  set: {model.parameters.softening: 0}
  studies: {terms: *without_elasticity}

stress:
  title: Two mean strains as unknowns, 80², against a clamped box
  example: stressed_precipitate
  set: {time.t_end: 200, output: null}
  studies: {terms: {model.unknowns: null, model.parameters.Exx: 0.019, model.parameters.Eyy: -0.004}}

electrode:
  title: Stiff Butler-Volmer kinetics at constant current, 64², against a given flux
  run:
    model:
      free_energy: c*log(c) + (1 - c)*log(1 - c) + 4.48*c*(1 - c) + 0.001*grad2(c)
      fields: {c: {conserved: true, mobility: c*(1 - c)}}
      unknowns: {V: inflow(c) == 0.02*pi}
    grid: {shape: [64, 64], length: 2.2, origin: -1.1, boundary: no_flux, mask: x^2 + y^2 < 1}
    walls: {mask: {flux: {c: 1e4*(1 - c)*exp(mu(c)/2)*sinh((V - mu(c))/2)}}}
    initial: 0.01
    time: {t_end: 4}
  studies: {terms: {model.unknowns: null, walls.mask.flux.c: 0.01}}

diblock:
  title: A diblock copolymer, with invlap, 256²
  example: diblock
  set: {grid.shape: [256, 256], grid.length: 200, time.t_end: 300, output: null}
  studies: {terms: {model.free_energy: (u^2 - 1)^2/4 + grad2(u)/2}}

porous:
  title: A quench between walls, 64³, in the full box and in porous samples
  like: quench
  set: {grid: {shape: [64, 64, 64], length: 64, boundary: no_flux}}
  studies:
    masks:
      Pores of 20 cells: {smoothing: 4}
      The same, with a wetting wall: {smoothing: 4, walls: {mask: {energy: -0.47*(3*phi - phi^3)/4}}}
      Pores of 8 cells: {smoothing: 1.5}

watched:
  title: Allen-Cahn from noise, 256²
  run:
    model: {name: allen_cahn, epsilon: 0.1}
    grid: {shape: [256, 256], length: 16}
    initial: 0.1*(2*rand() - 1)
    time: {t_end: 40}
  studies:
    watching:
      adaptive: {}
      gauss4: {time: {scheme: gauss4, dt: 0.02, t_end: 8}}
      ibdf2: {time: {scheme: ibdf2, dt: 0.01, t_end: 8}}
      lcn: {time: {scheme: lcn, dt: 0.004, t_end: 8}}

two_steps:
  title: Two steps of Allen-Cahn, 8²
  run:
    model: {name: allen_cahn, epsilon: 0.1}
    grid: {shape: [8, 8], length: 2*pi}
    initial: {phi: 0.1*sin(x)*cos(y) + 1e-6*rand()}
    time: {scheme: icn, dt: 0.001, t_end: 0.002}
  studies: {sweeps: {seeds: [1000, 10000], epsilons: 1000, long_runs: 16, long_seconds: 5}, small-runs: {seeds: [2000]}}

stopping:
  title: Allen-Cahn to a stop, 16²
  run:
    model: {name: allen_cahn, epsilon: 0.5}
    grid: {shape: [16, 16], length: 2*pi}
    initial: {phi: 0.3 + 0.01*rand()}
    time: {scheme: icn, dt: 0.05, t_end: 10, stop: mean_phi > 0.32}
    output: {snapshots: {every: 1}}
  studies: {small-runs: {seeds: [500, 5000]}}

brief:
  title: Allen-Cahn with adaptive steps and 11 snapshots, 48²
  run:
    model: {name: allen_cahn, epsilon: 0.5}
    grid: {shape: [48, 48], length: 2*pi}
    initial: {phi: 0.5*sin(x + rand()/1e6)*cos(y)}
    time: {t_end: 0.1}
    output: {snapshots: {every: 0.01}}
  studies: {small-runs: {seeds: [300]}}

# --- Validation

dendrite:
  title: The example dendrite, in a larger box
  example: dendrite
  set: {grid.shape: [288, 288], grid.length: 320, time.t_end: 550, output.snapshots: [500, 550]}
  studies:
    tip-speed: {diffusivity: 4}
    models:
      half: tuned
      small: {grid.shape: [48, 48], grid.length: 48, time.t_end: 30}
      large: {grid.shape: [128, 128], grid.length: 128}

pfhub_3:
  title: PFHub 3, a dendrite
  example: pfhub_3
  studies:
    dendrite:
      - {grid.length: 960, grid.shape: [768, 768], time.tolerance: 1e-3}
      - {grid.length: 400, grid.shape: [320, 320], time.tolerance: 1e-3}
      - {grid.length: 400, grid.shape: [400, 400], time.tolerance: 1e-3}
      - {grid.length: 400, grid.shape: [320, 320], time.tolerance: 1e-4}

pfhub_4a:  # Keeping only the mean leads to the same equilibrium as diffusion does, and far sooner.
  title: PFHub 4a, a misfitting precipitate
  example: pfhub_4a
  set: {model.fields.eta.conserved: mean, time.t_end: 500, output: null}
  studies:
    precipitate:
      <<: &boxes
        Periodic, 256²: {}
        Periodic, 384²: {grid.shape: [384, 384]}
        Periodic, 512²: {grid.shape: [512, 512]}
        Walls, 256²: {grid.boundary: no_flux, model.definitions.misfit: 0.005*h}
      Periodic, 256², by diffusion: {model.fields.eta.conserved: true, time.t_end: 1e5}

pfhub_4c:
  title: PFHub 4c, a stiffer precipitate
  like: pfhub_4a
  set: {model.parameters.stiffening: 0.1}
  studies: {precipitate: *boxes}

# --- Large runs for a GPU. A `flow` is as rivals/semilinear.py takes it. `times_the_cores` is a goal, or null.

gpu_quench:
  title: Cahn-Hilliard, 256³, t = 100
  run:
    model: {name: cahn_hilliard, epsilon: 1}
    grid: {shape: [256, 256, 256], length: 256}
    initial: 0.05*(2*rand() - 1)
    time: {t_end: 100, tolerance: 1e-2}
  studies:
    gpu:
      <<: &quench {flow: {conserved: true, mobility: 1, epsilon2: 1}, stabilisers: [0.5, 1, 1.5]}
      times_the_cores: 20

gpu_plane:
  title: Cahn-Hilliard, 2048², t = 1000
  like: gpu_quench
  set: {grid: {shape: [2048, 2048], length: 2048}, time.t_end: 1000}
  studies: {gpu: *quench}

gpu_domains:
  title: Allen-Cahn, 256³, t = 100
  like: gpu_quench
  set: {model.name: allen_cahn}
  studies: {gpu: {flow: {conserved: false, mobility: 1, epsilon2: 1}, stabilisers: [0.5, 1, 1.5]}}

gpu_crystal:
  title: Crystal, 256³, t = 100
  like: gpu_quench
  set:
    model: {name: phase_field_crystal, a: 0.325, b: 0.0, c: 1.0}
    grid.length: 200
    initial: 0.2 + 0.1*(2*rand() - 1)
  studies: {gpu: {flow: {conserved: true, mobility: 1, epsilon2: null, a: 0.325}, stabilisers: [0, 0.15, 0.3]}}

gpu_pores:
  title: Cahn-Hilliard in a gyroid, 192³, t = 20
  like: gpu_quench
  set:
    grid:
      shape: [192, 192, 192]
      length: 192
      boundary: no_flux
      mask: sin(x/8)*cos(y/8) + sin(y/8)*cos(z/8) + sin(z/8)*cos(x/8) < 0.5
    time.t_end: 20
  studies: {gpu: {times_the_cores: 10}}

gpu_blend:
  title: Flory-Huggins, 192³, t = 200
  example: flory_huggins
  set: {grid: {shape: [192, 192, 192], length: 128}, time: {t_end: 200, tolerance: 1e-2}, output: null}
  studies: {gpu: {times_the_cores: 10}}

gpu_large_quench:
  title: Cahn-Hilliard, 512³, t = 100
  like: gpu_quench
  set: {grid: {shape: [512, 512, 512], length: 512}}
  studies: {gpu: *quench}

gpu_largest_quench:
  title: Cahn-Hilliard, 640³, t = 100
  like: gpu_quench
  set: {grid: {shape: [640, 640, 640], length: 640}}
  studies: {gpu: {times_the_cores: null}}

fractions:
  title: Three conserved fractions that sum to 1, 128²
  run:
    model:
      free_energy: a^2*b^2 + b^2*c^2 + c^2*a^2 + ((a^2 - a)^2 + (b^2 - b)^2 + (c^2 - c)^2 + grad2(a) + grad2(b) + grad2(c))/2
      fields: {a: {conserved: true}, b: {conserved: true}, c: {conserved: true}}
      constraints: [a + b + c == 1]
      parameters:
        p: (1 + tanh(5*sin(x*pi/32 + 2*cos(y*pi/64))*cos(y*pi/16 + 1) + sin(x*pi/64)))/2
        q: (1 + tanh(5*cos(x*pi/16 + 2) + 3*sin(y*pi/32 + cos(x*pi/64))))/2
    grid: {shape: [128, 128], length: 128, refine: false}
    initial: {a: p, b: (1 - p)*q, c: (1 - p)*(1 - q)}
    time: {t_end: 300}
  studies: {limits: {model.constraints: null}}

unit_vector:
  title: A magnet of unit length, against a soft length, 128²
  run:
    model:
      free_energy: (grad2(a) + grad2(b) + grad2(c))/2 + (a^2 + b^2 + c^2 - 1)^2/4 - c^2/10
      fields: {a: {}, b: {}, c: {}}
      constraints: [a^2 + b^2 + c^2 == 1]
      parameters: {p: 1.5 + sin(x*pi/16)*cos(y*pi/32 + 1), q: 2*cos(x*pi/32 + 2)*cos(y*pi/16)}
    grid: {shape: [128, 128], length: 64, refine: false}
    initial: {a: sin(p)*cos(q), b: sin(p)*sin(q), c: cos(p)}
    time: {t_end: 15}
  studies: {limits: {model.constraints: null}}

idle_bounds:
  title: Domains that coarsen, with bounds at the wells, 128²
  run:
    model:
      free_energy: (u^2 - 1)^2/4 + grad2(u)/2
      fields: {u: {bounds: [-1, 1]}}
    grid: {shape: [128, 128], length: 64, refine: false}
    initial: 0.7*tanh(3*sin(x*pi/16 + 2*cos(y*pi/32))*cos(y*pi/16 + 1) + sin(x*pi/32))
    time: {t_end: 30}
  studies: {limits: &unbounded {model.fields.u.bounds: null}}

obstacle:
  title: The same with bounds at ±0.8, which press
  like: idle_bounds
  set: {model.fields.u.bounds: [-0.8, 0.8]}
  studies: {limits: *unbounded}

obstacle_volumes:
  title: The same on finite volumes
  like: obstacle
  set: {grid.method: finite_volume}
  studies: {limits: *unbounded}

obstacle_conserved:
  title: The same for a conserved field
  like: obstacle_volumes
  set: {model.fields.u.conserved: true, time.t_end: 100}
  studies: {limits: *unbounded}

simplex:
  title: Three phases in a simplex whose bounds press, on finite volumes, 128²
  like: fractions
  set:
    grid.method: finite_volume
    model.fields: {a: {bounds: [0.05, 1]}, b: {bounds: [0.05, 1]}, c: {bounds: [0.05, 1]}}
    initial: {a: 0.05 + 0.85*p, b: 0.05 + 0.85*(1 - p)*q, c: 0.05 + 0.85*(1 - p)*(1 - q)}
    time.t_end: 20
  studies: {limits: {model.constraints: null, model.fields: {a: {}, b: {}, c: {}}}}
