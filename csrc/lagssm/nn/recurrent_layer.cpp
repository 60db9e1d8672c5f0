#include "lagssm/nn/recurrent_layer.h"

#include "lagssm/nn/inputs.h"

namespace lagssm::detail {

ops::Results RecurrentLayer::run(ops::Request request, const at::Tensor& u,
                                 const OptionalTensor& state, const OptionalTensor& lengths,
                                 const OptionalTensor& timing, const OptionalTensor& resets) const {
  check_sequence(u, C.size(0), lengths);
  ops::Call call;
  call.request = request;
  call.u = u.dim() == 3 ? u : u.unsqueeze(0);
  call.state = batched_like(u, "state", state, 2, "(channels, N)");
  call.resets = batched_like(u, "resets", resets, 1, "(length,)");
  call.lengths = ops::or_undefined(lengths);
  if (call.wants_outputs()) std::tie(call.C, call.D) = std::tie(C, D);
  choose_dynamics(call, u, timing);
  return run_for(u, call);
}

TensorPair RecurrentLayer::forward(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& timing,
                                   const OptionalTensor& resets) {
  const ops::Results results = run(ops::Request::ssm, u, state, lengths, timing, resets);
  return {results.y, results.state};
}

at::Tensor RecurrentLayer::outputs(const at::Tensor& u, const OptionalTensor& state,
                                   const OptionalTensor& lengths, const OptionalTensor& timing,
                                   const OptionalTensor& resets) {
  return run(ops::Request::outputs, u, state, lengths, timing, resets).y;
}

TensorPair RecurrentLayer::step(const at::Tensor& u, const OptionalTensor& state,
                                const OptionalTensor& timing, const OptionalTensor& resets) {
  const at::Tensor sequence = as_sequence(u, C.size(0));
  const OptionalTensor own_timing = timing_of_step(timing, u);
  const auto [y, last] =
      forward(sequence, state, {}, own_timing, as_sequence_of("resets", resets, u));
  return {y.squeeze(-2), last};
}

at::Tensor RecurrentLayer::states(const at::Tensor& u, const OptionalTensor& state,
                                  const OptionalTensor& lengths, const OptionalTensor& timing,
                                  const OptionalTensor& resets) {
  return run(ops::Request::states, u, state, lengths, timing, resets).states;
}

at::Tensor RecurrentLayer::encode(const at::Tensor& u, const OptionalTensor& state,
                                  const OptionalTensor& lengths, const OptionalTensor& timing,
                                  const OptionalTensor& resets) {
  return run(ops::Request::encode, u, state, lengths, timing, resets).state;
}

}  // namespace lagssm::detail
