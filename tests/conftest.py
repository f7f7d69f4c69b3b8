import matplotlib
import torch

matplotlib.use("Agg")
# The problems are small, and the suite runs in several processes.
torch.set_num_threads(1)
