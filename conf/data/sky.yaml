# A mock survey with a real sky: stars of several ages, dust, and a magnitude limit. See docs/mock.md.
kind: mock
n_stars: 1000000 # in the final catalogue
seed: 0 # of the stars and the dust
max_distance: 1.5 # kpc

# The galaxy, as for data=mock. Each population is of one age, which follows from its sigma_z.
potential: paper # paper, dark_disc, heavy, or a list of components
populations: ages
v_c: null # km/s
R0: null # kpc

sky:
  limit: 14.0 # mag, in G - colour_term * (BP - RP): about Gaia DR3's for radial velocities
  colour_term: 0.8 # 0.8 gives about G_RVS, and 0 a limit in G
  hot_limit: 12.0 # for stars hotter than about 6750 K, if it is the brighter limit
  softness: 0.1 # mag: the Gaussian width of the limit
  dust: 0.8 # mean A_G per kpc in the plane
  dust_height: 0.1 # kpc
  clumpiness: 1.0 # the standard deviation of ln(dust density)
  reddening_ratio: 1.9 # the true A_G / E(BP - RP)
  extinction_column: true # give a rough ag_gspphot
  gap: null # G: a brighter catalogue joins here, and loses its faintest stars, the red ones first
  binaries: 0.0 # the share with an unresolved companion, which adds light and raises the column ruwe
  keep_hot: false # true: hot stars beyond hot_limit stay in the catalogue, with no radial velocity

errors: # at the limit; brighter stars have smaller ones
  parallax: 0.025 # mas
  parallax_fraction: 0.0 # of the parallax, added in quadrature, at every magnitude
  proper_motion: 0.025 # mas/yr
  radial_velocity: 6.4 # km/s
  applied: true # false: only quoted, beside the true values
missing_rv: 0.0 # the fraction with no radial velocity

kick:
  fraction: 0.0 # of the disc
  v_z: 20.0 # km/s
  time: 0.0 # Myr since the kick

# How the stars are used in training, as for data=catalogue. The analysis is told nothing of `sky`.
tracers: null
tracer_edges: null
reddening_ratio: null
selection: null
max_ruwe: null
resample_errors: true
bootstrap: true
validation_fraction: 0.01
