defaults:
  - _self_
  - data: mock
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

out: ??? # .fits, .fits.gz, .ecsv, .parquet, .h5, .hdf5, .csv, .vot or .xml
coordinates: sky # Gaia's columns, or galactocentric

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/.multirun
    subdir: .
  help:
    template: |
      Write a mock catalogue. It takes the same data keys as galaccel-train.

        galaccel-mock out=mock.fits
        galaccel-mock out=mock.fits data.n_stars=1e5 data.max_distance=1.5 data.fading.law=gaussian
        galaccel-mock out=download.parquet data=sky

      Change with key=value:

      $CONFIG
