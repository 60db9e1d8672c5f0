#include "lagssm/nn/block.h"

#include "lagssm/nn/choices.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/cpu/dense.h"
#include "lagssm/ops/cpu/gate.h"

namespace lagssm {

LagSSMBlockImpl::LagSSMBlockImpl(LagSSMLayerOptions options, double dropout, BlockKind kind,
                                 bool adaptive)
    : options(std::move(options)), dropout(dropout), kind(kind), adaptive(adaptive) {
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
  if (!adaptive) return;
  detail::require_adaptable(options.memory(), options.hold(), !options.carrier().empty());
  step_map = register_module("step_map", torch::nn::Linear(channels, channels));
  for (const at::Tensor& parameter : step_map->parameters()) parameter.detach().zero_();
}

SequenceLayer& LagSSMBlockImpl::inner() {
  return given_ ? dynamic_cast<SequenceLayer&>(*given_) : *layer;
}

at::Tensor LagSSMBlockImpl::normed(const at::Tensor& x) { return norm ? norm(x) : x; }

OptionalTensor LagSSMBlockImpl::steps_for(const at::Tensor& u, const OptionalTensor& given) {
  if (!step_map) return given;
  at::Tensor own =
      ops::dense(u, step_map->weight, ops::or_none(step_map->bias), {}, false, /*exp_after=*/true);
  const at::Tensor steps = ops::or_undefined(given);
  if (!steps.defined()) return own;
  const bool is_by_channel = steps.dim() == u.dim();
  ops::check_shape("steps", steps, "that of x, with or without its channels",
                   u.sym_sizes().slice(0, u.dim() - (is_by_channel ? 0 : 1)));
  return own * (is_by_channel ? steps : steps.unsqueeze(-1));
}

at::Tensor LagSSMBlockImpl::added(const at::Tensor& x, const at::Tensor& y) {
  ops::check_shape("the layer's output", y, "that of its input", x.sym_sizes());
  if (kind == BlockKind::tanh && (!is_training() || dropout == 0))
    return ops::dense(y, mix->weight, ops::or_none(mix->bias), x, /*tanh_before=*/true);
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
  const at::Tensor u = normed(input);
  // Steps past a row's end may be NaN, which would reach the gradient of step_map.
  const at::Tensor given = ops::or_undefined(steps);
  const bool clears =
      step_map && given.defined() && given.dim() > 1 && ops::or_undefined(lengths).defined();
  const OptionalTensor own =
      steps_for(u, !clears            ? steps
                   : given.dim() == 3 ? padding.cleared(given)
                                      : padding.cleared(given.unsqueeze(2)).squeeze(2));
  const auto [y, last] = return_state || given_
                             ? inner().forward(u, state, lengths, own, resets)
                             : TensorPair{layer->outputs(u, state, lengths, own, resets), {}};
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
  const at::Tensor u = normed(x);
  const auto [y, last] = inner().step(u, state, steps_for(u, steps), resets);
  return {added(x, y), last};
}

}  // namespace lagssm
