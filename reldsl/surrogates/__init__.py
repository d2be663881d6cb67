"""Cheap stand-ins for expensive functions, and the experiment designs that feed them."""
