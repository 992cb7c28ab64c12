"""Reads event files back with TensorBoard's own loader."""

from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata
from tensorboard.util.tensor_util import make_ndarray


def read_runs(folder):
    """{run: {tag: (steps, values)}}, with a run's HParams row under "hparams"."""
    loader = EventMultiplexer(tensor_size_guidance={"scalars": 0, "histograms": 0})
    loader.AddRunsFromDirectory(str(folder)).Reload()
    runs = {}
    for run, tags in loader.Runs().items():
        runs[run] = {}
        for tag in tags["tensors"]:
            if tag == metadata.SESSION_START_INFO_TAG:
                content = loader.SummaryMetadata(run, tag).plugin_data.content
                row = metadata.parse_session_start_info_plugin_data(content).hparams
                runs[run]["hparams"] = {k: v.string_value or v.number_value for k, v in row.items()}
            else:
                points = loader.Tensors(run, tag)
                values = [make_ndarray(point.tensor_proto) for point in points]
                runs[run][tag] = [point.step for point in points], values
    return runs
