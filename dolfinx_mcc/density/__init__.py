"""The density method: from a grey start to a discrete design, by values and gradients alone."""
