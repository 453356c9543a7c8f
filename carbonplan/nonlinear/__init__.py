"""CasADi and IPOPT: the complementarity form and AC power flow."""
