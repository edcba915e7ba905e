"""Sites, states and operators on a chain, and what is measured on them."""
