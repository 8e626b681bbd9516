"""The sampler's components. Each declares its sites and priors, its start, its steps, and what is stored."""
