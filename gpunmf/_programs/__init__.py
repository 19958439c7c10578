"""Gene programmes from single-cell counts, after Kotliar et al. (2019)."""
