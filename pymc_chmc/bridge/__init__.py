"""Every private name of PyMC and Bambi that we use, and our patches of them."""
