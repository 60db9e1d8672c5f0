#include "lagssm/nn/inputs.h"

#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/indices.h"

namespace lagssm::detail {

void check_sequence(const at::Tensor& u, int64_t channels, const OptionalTensor& lengths,
                    const char* noun) {
  ops::check_dense("u", u);
  LAGSSM_CHECK((u.dim() == 3 || u.dim() == 2) && u.sym_size(-1) == channels,
               "u must have shape (batch, length, ", noun, " = ", channels, ") or (length, ", noun,
               "), got ", u.sym_sizes());
  LAGSSM_CHECK(u.dim() == 3 || !ops::or_undefined(lengths).defined(),
               "with lengths, u must have shape (batch, length, channels), got ", u.sym_sizes());
}

Padding::Padding(const at::Tensor& u, int64_t channels, const OptionalTensor& lengths,
                 const char* noun) {
  check_sequence(u, channels, lengths, noun);
  if (const at::Tensor ends = ops::or_undefined(lengths); ends.defined())
    within_ = ops::within_lengths(u, ends).unsqueeze(2);
}

at::Tensor Padding::cleared(const at::Tensor& values) const {
  return within_.defined() ? at::where(within_, values, 0) : values;
}

at::Tensor batched_like(const at::Tensor& u, const char* name, const OptionalTensor& values,
                        int64_t dimensions, const char* shape) {
  at::Tensor given = ops::or_undefined(values);
  if (u.dim() == 3 || !given.defined()) return given;
  LAGSSM_CHECK(given.dim() == dimensions, "since u has no batch, ", name, " must have shape ",
               shape, ", got ", given.sym_sizes());
  return given.unsqueeze(0);
}

ops::Results run_for(const at::Tensor& u, const ops::Call& call) {
  ops::Results results = ops::run(call);
  if (u.dim() == 3) return results;
  // Counted from the end, since a bidirectional layer's states have a leading 2.
  if (results.y.defined()) results.y = results.y.squeeze(-3);
  if (results.state.defined()) results.state = results.state.squeeze(-3);
  if (results.states.defined()) results.states = results.states.squeeze(-4);
  return results;
}

at::Tensor as_sequence(const at::Tensor& u, int64_t channels, const char* noun) {
  ops::check_dense("u", u);
  LAGSSM_CHECK((u.dim() == 2 || u.dim() == 1) && u.size(-1) == channels,
               "u must have shape (batch, ", noun, " = ", channels, ") or (", noun,
               ",) for one step, got ", u.sizes());
  return u.unsqueeze(-2);
}

OptionalTensor as_sequence_of(const char* name, const OptionalTensor& values, const at::Tensor& u) {
  const at::Tensor given = ops::or_undefined(values);
  if (!given.defined()) return {};
  ops::check_shape(name, given, "(batch,)", u.sym_sizes().slice(0, u.dim() - 1));
  return given.unsqueeze(-1);
}

std::vector<at::Tensor> states_by_block(const at::Tensor& states, int64_t depth, bool has_batch) {
  if (!states.defined()) return std::vector<at::Tensor>(depth);
  ops::check_dense("states", states);
  LAGSSM_CHECK_VALUE(states.dim() == (has_batch ? 4 : 3) && states.size(0) == depth,
                     "states must have shape (depth = ", depth, has_batch ? ", batch" : "",
                     ", channels, N), got ", states.sizes());
  return states.unbind();
}

void require_one_way(bool bidirectional, std::string_view action) {
  LAGSSM_CHECK_VALUE(
      !bidirectional, "a bidirectional layer cannot ", action,
      ": each output depends on later samples too. Give it whole sequences, or use a "
      "layer without bidirectional");
}

}  // namespace lagssm::detail
