# f = nu(x) p(v | x): a smooth fit to the star counts, times a conditional MAF.
_target_: galaccel.models.factorised.FactorisedModel
kind: factorised
axisymmetric: true     # false learns f(R, phi, z, v), and evaluation also gives a_phi
marginalise: true      # false is faster: stars with no radial velocity then count in nu alone
fine_structure: false  # true lets the whole flow vary quickly with z, as the phase spiral does
transforms: 3
hidden: 16
components: 6          # Gaussians in the flow's base distribution
context_terms: 2       # functions of z that resolve the thin disc
learning_rate: 0.02
steps: null            # null: from the number of stars
batch_size: null       # null: from the number of stars
