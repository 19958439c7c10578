"""Where NMF begins. `choice.py` picks among the others."""
