_target_: custom_flow.GaussianFlow
width: 4 # keys of your own arrive in self.settings.options
learning_rate: 0.01
steps: 300
batch_size: null # null: from the number of stars
