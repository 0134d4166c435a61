"""Which runs to make: space-filling designs, and the rounds that follow a posterior."""
