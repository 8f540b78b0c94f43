import os

import matplotlib

matplotlib.use("Agg")
# A fault in the fused path must fail a test, not fall back unseen.
os.environ.setdefault("EULERJAX_FUSE", "always")
