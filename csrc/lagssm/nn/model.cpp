#include "lagssm/nn/model.h"

#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/cpu/dense.h"

namespace lagssm {
namespace {

at::Tensor mapped(const torch::nn::Linear& linear, const at::Tensor& x) {
  return ops::dense(x, linear->weight, ops::or_none(linear->bias));
}

}  // namespace

LagSSMModelImpl::LagSSMModelImpl(LagSSMModelOptions options) : options(std::move(options)) {
  LagSSMModelImpl::reset();
}

void LagSSMModelImpl::reset() {
  LAGSSM_CHECK_VALUE(options.inputs() >= 1, "inputs must be at least 1, got ", options.inputs());
  LAGSSM_CHECK_VALUE(options.outputs() >= 1, "outputs must be at least 1, got ", options.outputs());
  const int64_t channels = options.stack().layer().channels();
  LAGSSM_CHECK_VALUE(channels >= 1, "channels must be at least 1, got ", channels);
  encoder = register_module("encoder", torch::nn::Linear(options.inputs(), channels));
  stack = register_module("stack", LagSSMStack(options.stack()));
  head = register_module("head", torch::nn::Linear(channels, options.outputs()));
}

TensorPair LagSSMModelImpl::forward(const at::Tensor& x, const OptionalTensor& states,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  const detail::Padding padding(x, options.inputs(), lengths, "inputs");
  const auto [y, last] =
      stack->forward(mapped(encoder, padding.cleared(x)), states, lengths, steps, resets);
  return {padding.cleared(mapped(head, y)), last};
}

at::Tensor LagSSMModelImpl::outputs(const at::Tensor& x, const OptionalTensor& states,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  const detail::Padding padding(x, options.inputs(), lengths, "inputs");
  return padding.cleared(mapped(
      head, stack->outputs(mapped(encoder, padding.cleared(x)), states, lengths, steps, resets)));
}

TensorPair LagSSMModelImpl::step(const at::Tensor& x, const OptionalTensor& states,
                                 const OptionalTensor& steps, const OptionalTensor& resets) {
  detail::as_sequence(x, options.inputs(), "inputs");
  const auto [y, last] = stack->step(encoder(x), states, steps, resets);
  return {head(y), last};
}

}  // namespace lagssm
