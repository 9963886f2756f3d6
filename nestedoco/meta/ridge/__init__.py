"""Second-order meta-learning of linear models: an online mixed model, whose outer level learns the tasks' covariance.

Parameters are arrays of shape (outputs, 1 + features), the bias first, in standardised units. A number or a yes/no
has one output, and a choice among classes one for each. Covariances are relative to the noise's variance.
"""
