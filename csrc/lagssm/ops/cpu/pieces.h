// From a call's tensors to batches of its pieces, and their states back.
#pragma once

#include <ATen/ops/tensor.h>

#include "lagssm/cpu/support/pieces.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {

/// `ends` are the call's results, or their gradients.
inline std::vector<cpu::PieceBatch> pieces_of(const Call& call, const Problem& whole,
                                              const Results& ends) {
  return cpu::cut_into_pieces(whole, {.resets = data_of<const bool>(call.resets),
                                      .backwards = call.direction == Direction::backward,
                                      .has_initial = call.state.defined(),
                                      .has_final = ends.state.defined(),
                                      .only_final = !ends.y.defined() && !ends.states.defined()});
}

/// The states of a batch of pieces, out of the call's and back. Absent ones stay absent.
class PieceStates {
 public:
  explicit PieceStates(const cpu::PieceBatch& pieces) : pieces_(pieces) {}

  at::Tensor taken(bool is_used, const at::Tensor& all) const {
    return is_used && all.defined() ? all.index_select(0, rows()) : at::Tensor();
  }

  at::Tensor room(bool is_used, const at::Tensor& all) const {
    if (!is_used || !all.defined()) return {};
    return all.new_empty({std::ssize(pieces_.rows()), all.size(1), all.size(2)});
  }

  void give(const at::Tensor& own, const at::Tensor& all) const {
    if (own.defined()) all.index_copy_(0, rows(), own);
  }

 private:
  at::Tensor rows() const { return at::tensor(pieces_.rows(), at::kLong); }

  const cpu::PieceBatch& pieces_;
};

}  // namespace lagssm::ops
