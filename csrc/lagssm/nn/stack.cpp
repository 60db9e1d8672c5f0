#include "lagssm/nn/stack.h"

#include "lagssm/nn/inputs.h"
#include "lagssm/ops/checks.h"

namespace lagssm {
namespace {

// `body(block, x, state)` gives a block's outputs, and perhaps its state.
template <typename Body>
TensorPair through_blocks(LagSSMStackImpl& stack, at::Tensor x, const OptionalTensor& states,
                          bool has_batch, const Body& body) {
  if (ops::or_undefined(states).defined())
    detail::require_one_way(stack.options.layer().bidirectional(), "take a state");
  const std::vector<at::Tensor> given = detail::states_by_block(
      ops::or_undefined(states), static_cast<int64_t>(stack.blocks->size()), has_batch);
  std::vector<at::Tensor> lasts(given.size());
  for (size_t i = 0; i < given.size(); ++i)
    std::tie(x, lasts[i]) = body(stack.blocks->at<LagSSMBlockImpl>(i), x, ops::or_none(given[i]));
  return {x, lasts[0].defined() ? at::stack(lasts) : at::Tensor()};
}

}  // namespace

LagSSMStackImpl::LagSSMStackImpl(LagSSMStackOptions options) : options(std::move(options)) {
  LagSSMStackImpl::reset();
}

void LagSSMStackImpl::reset() {
  LAGSSM_CHECK_VALUE(options.depth() >= 1, "depth must be at least 1, got ", options.depth());
  blocks = register_module("blocks", torch::nn::ModuleList());
  for (int64_t i = 0; i < options.depth(); ++i)
    blocks->push_back(
        LagSSMBlock(options.layer(), options.dropout(), options.kind(), options.adaptive()));
}

TensorPair LagSSMStackImpl::forward(const at::Tensor& x, const OptionalTensor& states,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return through_blocks(*this, x, states, x.dim() == 3,
                        [&](auto& block, const auto& input, const auto& state) {
                          return block.forward(input, state, lengths, steps, resets);
                        });
}

at::Tensor LagSSMStackImpl::outputs(const at::Tensor& x, const OptionalTensor& states,
                                    const OptionalTensor& lengths, const OptionalTensor& steps,
                                    const OptionalTensor& resets) {
  return std::get<0>(through_blocks(
      *this, x, states, x.dim() == 3, [&](auto& block, const auto& input, const auto& state) {
        return TensorPair{block.outputs(input, state, lengths, steps, resets), {}};
      }));
}

TensorPair LagSSMStackImpl::step(const at::Tensor& x, const OptionalTensor& states,
                                 const OptionalTensor& steps, const OptionalTensor& resets) {
  return through_blocks(*this, x, states, x.dim() == 2,
                        [&](auto& block, const auto& input, const auto& state) {
                          return block.step(input, state, steps, resets);
                        });
}

}  // namespace lagssm
