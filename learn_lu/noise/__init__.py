"""What a and e_i are, and how they are sampled."""
