"""Classical solvers, which are differentiable. Training never imports them."""
