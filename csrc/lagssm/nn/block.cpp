#include "lagssm/nn/block.h"

#include "lagssm/ops/reference.h"

namespace lagssm {

LagSSMBlockImpl::LagSSMBlockImpl(LagSSMLayerOptions options) : options(std::move(options)) {
  LagSSMBlockImpl::reset();
}

void LagSSMBlockImpl::reset() {
  const int64_t channels = options.channels();
  layer = register_module("layer", LagSSMLayer(options));
  norm = register_module("norm", torch::nn::LayerNorm(torch::nn::LayerNormOptions({channels})));
  mix = register_module("mix", torch::nn::Linear(channels, 2 * channels));
}

// glu(mix(y)) would work on strided halves, and copy the bias out to the size of y.
at::Tensor LagSSMBlockImpl::added(const at::Tensor& x, const at::Tensor& y) const {
  const at::Tensor active = at::gelu(y);
  const auto half = [&](size_t i) {
    return at::linear(active, mix->weight.chunk(2)[i]).add_(mix->bias.chunk(2)[i]);
  };
  return at::addcmul(x, half(0), half(1).sigmoid_());
}

TensorPair LagSSMBlockImpl::forward(const at::Tensor& x, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps) {
  detail::check_channels(x, options.channels());
  const at::Tensor ends = ops::or_undefined(lengths);
  const at::Tensor within = ends.defined() ? ops::within_lengths(x, ends).unsqueeze(2) : ends;
  const auto cleared = [&](const at::Tensor& values) {
    return ends.defined() ? at::where(within, values, 0) : values;
  };
  // Cleared before the norm, whose parameters would take a NaN gradient from the padding.
  const at::Tensor input = cleared(x);
  const auto [y, last] = layer->forward(norm(input), state, lengths, steps);
  return {cleared(added(input, y)), last};
}

TensorPair LagSSMBlockImpl::step(const at::Tensor& x, const OptionalTensor& state,
                                 const OptionalTensor& steps) {
  detail::as_sequence(x, options.channels());
  const auto [y, last] = layer->step(norm(x), state, steps);
  return {added(x, y), last};
}

}  // namespace lagssm
