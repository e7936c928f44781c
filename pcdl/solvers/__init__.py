"""Classical solvers. They score surrogates; training never imports them."""
