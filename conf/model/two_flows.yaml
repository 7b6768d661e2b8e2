# The paper's way with missing velocities: a flow for nu(R, z), and a conditional one for p(v | R, z).
_target_: galaccel.models.paper.TwoFlowModel
kind: two_flows
transforms: 3
hidden: 16
components: 6
context_terms: 2
learning_rate: 0.02
steps: null
batch_size: null
