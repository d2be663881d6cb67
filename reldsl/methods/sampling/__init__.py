"""What sampling methods are made of: densities, Markov chains, boxes, running sums and samples of failures."""
