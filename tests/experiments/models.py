"""Users' own models, which configs name as `tests.experiments.models:attribute`."""

import io
import os
import signal
import time
from pathlib import Path

import numpy as np
import torch


def fill(t, x, inputs):
    """A NumPy transition with a known input."""
    return np.add(x, inputs)


class Hesitant(torch.distributions.Laplace):
    """Lets other threads run between the seeding and the draw."""

    def __init__(self, x):
        super().__init__(x, 1.0)

    def sample(self):
        time.sleep(0.001)
        return super().sample()


def laplace(x):
    return Hesitant(x)


def dropout(t, x):
    """A transition that draws from the global generator, and lets other threads run first."""
    time.sleep(0.001)
    return torch.nn.functional.dropout(0.5 * x, 0.3)


class Accident:
    """The transition x′ = 0.9 x, to which something happens unless the marker file exists."""

    def __init__(self, action, time, marker):
        self.action, self.time, self.marker = action, time, Path(marker)

    def __call__(self, t, x):
        if t == self.time and not self.marker.exists():
            self.marker.touch()
            return getattr(self, self.action)(0.9 * x)
        return 0.9 * x

    def interrupt(self, x):
        signal.raise_signal(signal.SIGINT)
        return x

    def terminate(self, x):
        signal.raise_signal(signal.SIGTERM)

    def crash(self, x):
        raise KeyError("licence server")

    def blow_up_first_seed(self, x):
        return torch.cat([x[:1] * torch.nan, x[1:]])

    def kill(self, x):
        os.kill(os.getpid(), signal.SIGKILL)

    def kill_while_writing(self, x):
        """Die half-way through writing the next checkpoint."""
        save = torch.save

        def save_half(record, file):
            if "checkpoint" not in record["format"]:
                return save(record, file)
            save(record, whole := io.BytesIO())
            file.write(whole.getvalue()[: whole.tell() // 2])
            file.flush()
            return self.kill(x)

        torch.save = save_half
        return x
