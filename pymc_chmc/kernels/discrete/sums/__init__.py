"""Sum discrete variables out of a log density, and sample them given the rest."""
