"""Tables and plots of fits and of simulations, made from plain records."""
