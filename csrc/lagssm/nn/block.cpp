#include "lagssm/nn/block.h"

#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/cpu/gate.h"

namespace lagssm {

LagSSMBlockImpl::LagSSMBlockImpl(LagSSMLayerOptions options, double dropout, BlockKind kind)
    : options(std::move(options)), dropout(dropout), kind(kind) {
  LagSSMBlockImpl::reset();
}

LagSSMBlockImpl::LagSSMBlockImpl(int64_t channels,
                                 std::shared_ptr<torch::nn::Module> sequence_layer, double dropout,
                                 BlockKind kind)
    : options(channels), dropout(dropout), kind(kind), given_(std::move(sequence_layer)) {
  LAGSSM_CHECK(channels >= 1, "channels must be at least 1, got ", channels);
  LAGSSM_CHECK(dynamic_cast<SequenceLayer*>(given_.get()) != nullptr,
               "sequence_layer must derive from lagssm::SequenceLayer, got ",
               given_ ? given_->name() : "null");
  register_parts();
}

void LagSSMBlockImpl::reset() {
  if (given_) given_ = given_->clone();
  register_parts();
}

void LagSSMBlockImpl::register_parts() {
  LAGSSM_CHECK_VALUE(dropout >= 0 && dropout <= 1, "dropout must be from 0 to 1, got ", dropout);
  const int64_t channels = options.channels();
  if (!given_) layer = LagSSMLayer(options);
  register_module("layer", given_ ? given_ : layer.ptr());
  const bool is_gated = kind == BlockKind::gated;
  if (is_gated)
    norm = register_module("norm", torch::nn::LayerNorm(torch::nn::LayerNormOptions({channels})));
  mix = register_module("mix", torch::nn::Linear(channels, (is_gated ? 2 : 1) * channels));
}

SequenceLayer& LagSSMBlockImpl::inner() {
  return given_ ? dynamic_cast<SequenceLayer&>(*given_) : *layer;
}

at::Tensor LagSSMBlockImpl::normed(const at::Tensor& x) { return norm ? norm(x) : x; }

at::Tensor LagSSMBlockImpl::added(const at::Tensor& x, const at::Tensor& y) {
  ops::check_shape("the layer's output", y, "that of its input", x.sym_sizes());
  if (kind == BlockKind::tanh) return x + at::dropout(mix(at::tanh(y)), dropout, is_training());
  const at::Tensor mixed = mix(at::gelu(y));
  if (is_training() && dropout != 0) return x + at::dropout(at::glu(mixed), dropout, true);
  return ops::add_gated(x, mixed);
}

TensorPair LagSSMBlockImpl::run(const at::Tensor& x, const OptionalTensor& state,
                                const OptionalTensor& lengths, const OptionalTensor& steps,
                                const OptionalTensor& resets, bool return_state) {
  const detail::Padding padding(x, options.channels(), lengths);
  const at::Tensor input = padding.cleared(x);
  const auto [y, last] =
      return_state || given_
          ? inner().forward(normed(input), state, lengths, steps, resets)
          : TensorPair{layer->outputs(normed(input), state, lengths, steps, resets), {}};
  return {padding.cleared(added(input, y)), last};
}

TensorPair LagSSMBlockImpl::forward(const at::Tensor& x, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return run(x, state, lengths, steps, resets, true);
}

at::Tensor LagSSMBlockImpl::outputs(const at::Tensor& x, const OptionalTensor& state,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return std::get<0>(run(x, state, lengths, steps, resets, false));
}

TensorPair LagSSMBlockImpl::step(const at::Tensor& x, const OptionalTensor& state,
                                 const OptionalTensor& steps, const OptionalTensor& resets) {
  detail::as_sequence(x, options.channels());
  const auto [y, last] = inner().step(normed(x), state, steps, resets);
  return {added(x, y), last};
}

}  // namespace lagssm
