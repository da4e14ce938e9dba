"""Completes the Gram matrix of states and effects from their table (Stark, Phys. Rev. A 89, 052109)."""
