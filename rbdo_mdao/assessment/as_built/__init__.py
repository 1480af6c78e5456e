"""How the outputs of one design scatter over real parts."""
