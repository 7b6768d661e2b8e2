# The joint 5D MAF with the authors' settings. A member takes hours on one core.
_target_: galaccel.models.paper.JointFlowModel
kind: paper
transforms: 8
hidden: 64
learning_rate: 0.001  # Adam, halved on each plateau
batch_size: 10000
max_epochs: 500
steps: null           # a number stops the training after that many steps, in place of max_epochs
