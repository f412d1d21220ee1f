"""Time-periodic optimal control of heat or Stokes flow (Krendl, Simoncini and Zulehner 2013)."""
