import pytest
import torch
from oracle import error
from safetensors.torch import load_file, save_file
from transformers import PreTrainedConfig, PreTrainedModel

import lagssm_torch as lag

pytestmark = pytest.mark.filterwarnings("error:.*lagssm")
LAYERS = {
    "fixed": lambda: lag.LagSSMLayer(4, dt=1e-4),
    "dirac": lambda: lag.LagSSMLayer(4, hold="dirac"),
    "learned": lambda: lag.LagSSMLayer(4, learn_dt=True),
    "time-varying": lambda: lag.TimeVaryingLayer(4),
}


class Config(PreTrainedConfig):
    model_type = "lagssm-test"

    def __init__(self, depth=1, kind="fixed", **options):
        super().__init__(**options)
        self.depth, self.kind = depth, kind


class Model(PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.blocks = torch.nn.ModuleList(
            lag.LagSSMBlock(4, layer=LAYERS[config.kind]()) for _ in range(config.depth)
        )
        self.post_init()

    def forward(self, x):
        for block in self.blocks:
            x, _ = block(x)
        return x


class FillingModel(Model):
    def _init_weights(self, module):
        super()._init_weights(module)
        if isinstance(module, lag.LagSSMLayer | lag.TimeVaryingLayer):
            module.reset_parameters()


X = torch.linspace(0, 9, 200).sin().view(1, 50, 4)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("model_class", [Model, FillingModel])
def test_a_round_trip_is_exact(model_class, kind, tmp_path):
    saved = lag.resampled(model_class(Config(kind=kind)), 3)
    saved.save_pretrained(tmp_path)
    loaded = model_class.from_pretrained(tmp_path)
    assert loaded.dtype == torch.float32
    assert torch.equal(torch.compile(loaded, fullgraph=True, backend="eager")(X), saved(X))
    torch.compiler.reset()


@pytest.mark.parametrize("kind", LAYERS)
def test_a_block_that_the_file_lacks_is_refused_or_filled(kind, tmp_path):
    saved = Model(Config(kind=kind))
    saved.save_pretrained(tmp_path)
    for _ in range(5):  # so that the new block may get the memory of a deleted one
        with pytest.raises(RuntimeError, match="reset_parameters"):
            Model.from_pretrained(tmp_path, depth=2)(X)
    first, second = FillingModel.from_pretrained(tmp_path, depth=2).blocks
    assert torch.equal(first(X)[0], saved(X))
    for name, buffer in LAYERS[kind]().named_buffers():
        assert torch.equal(second.layer.get_buffer(name), buffer)
    assert second(X)[0].isfinite().all()


def test_an_own_config_needs_its_dtype(tmp_path):
    saved = Model(Config())
    saved.save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path, config=Config(), dtype=torch.float32)
    assert {parameter.dtype for parameter in loaded.parameters()} == {torch.float32}
    assert torch.equal(loaded(X), saved(X))


@pytest.mark.parametrize("kind", ["fixed", "learned"])
def test_loading_in_bfloat16_equals_casting(kind, slow_signal, tmp_path):
    saved, x = Model(Config(kind=kind)), slow_signal.bfloat16()
    saved.save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert torch.equal(loaded(x), saved.bfloat16()(x))


@pytest.mark.parametrize("model_class", [Model, FillingModel])
def test_a_file_converted_to_bfloat16_is_as_good_as_a_cast(model_class, slow_signal, tmp_path):
    saved, x, path = Model(Config()), slow_signal.bfloat16(), tmp_path / "model.safetensors"
    saved.save_pretrained(tmp_path)
    tensors = {k: v.bfloat16() if v.is_floating_point() else v for k, v in load_file(path).items()}
    save_file(tensors, path, {"format": "pt"})
    loaded = model_class.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert error(loaded(x), saved.bfloat16()(x)) == 0
