# A star catalogue: Gaia's sky columns, or Galactocentric R z v_R v_phi v_z. See docs/catalogues.md.
kind: catalogue
path: null # a file, a directory or a glob, or a list of them

# auto: split the stars by their photometry. none: one population. Or a column of labels.
tracers: null # null: auto if there is a magnitude and a colour, and no selection or absolute magnitude is set
tracer_edges: null # each tracer's faint limit in W, such as [-1.2, 0.4, 2.0]; null: chosen from the stars
reddening_ratio: null # extinction over colour excess; null: the usual value for the bands

# What is assumed about the stars that are missing: complete, column, infer or unknown.
selection: null # null: infer for one population with sky columns and an axisymmetric model, else complete
completeness_column: null

# The volume. Edges that the catalogue has of its own are found from the stars.
min_distance: null # kpc from the Sun
max_distance: null
min_latitude: null # |b| in degrees
max_latitude: null

# Cuts. None is on by default.
fraction: null # a random share of the rows, the same one each time
max_magnitude: null # the faintest apparent magnitude
max_ruwe: null # stars that fail it count toward the density, and their velocities are not used
min_parallax_over_error: null
absolute_magnitude: null # [brightest, faintest] in G
exclude_ids: null # a list of source_id, or a file of them
exclude_velocities: null # regions that the solve avoids, such as [{v_R: [15, 50], v_phi: [180, 205]}]

# Subtracted from each parallax: lindegren for Gaia DR3, a number in mas, or a column.
parallax_zero_point: auto # auto: each star's own if the table has the columns for it, and else none, with a warning
correlations: true # use the correlations of parallax and proper motion in the error draws
resample_errors: true
bootstrap: true
validation_fraction: 0.01

# null: the frame that the file records, or else astropy's Galactocentric v4.0.
frame:
  R0: null # 8.122 kpc
  z0: null # 0.0208 kpc
  v_sun: null # [12.9, 245.6, 7.78] km/s

# null: found by name. Otherwise NAME, NAME:UNIT, or -NAME to flip the sign.
columns:
  source_id: null
  ra: null
  dec: null
  l: null
  b: null
  parallax: null
  distance: null
  pmra: null
  pmdec: null
  pml: null
  pmb: null
  radial_velocity: null
  parallax_error: null
  distance_error: null
  pmra_error: null
  pmdec_error: null
  pml_error: null
  pmb_error: null
  radial_velocity_error: null
  parallax_pmra_corr: null
  parallax_pmdec_corr: null
  pmra_pmdec_corr: null
  ruwe: null
  parallax_over_error: null
  phot_g_mean_mag: null
  magnitude: null
  colour: null
  extinction: null # in the magnitude's band
  R: null
  phi: null
  z: null
  v_R: null
  v_phi: null
  v_z: null
  x: null # Cartesian, with z and v_z, from the Galactic centre or from the Sun
  y: null
  v_x: null
  v_y: null
  nu_eff_used_in_astrometry: null # these four serve the zero point of Lindegren et al.
  pseudocolour: null
  astrometric_params_solved: null
  ecl_lat: null
